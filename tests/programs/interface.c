/* interface cached|alone: calls every function of frcache.h, well and badly, in the current directory. */
#include "check.h"
#include <linux/falloc.h>
#include <poll.h>

#include <frcache.h>

#define FAILS_NULL(call, number) CHECK((errno = 0, (call) == NULL) && errno == (number))

enum { BLOCK = 4096, UNTOUCHED = 4242 };

static int cached;
static char buf[4 * BLOCK];

static int reads(frcache_file *file, off_t offset, const char *expected, size_t len)
{
    return frcache_pread(file, buf, len, offset) == (ssize_t)len && !memcmp(buf, expected, len);
}

static void connections(frcache *cache)
{
    char whole[512], cut[4];
    frcache *lost = frcache_connect("nowhere.sock");
    CHECK(frcache_is_connected(cache) == cached && frcache_is_connected(lost) == 0);
    ssize_t len = frcache_last_error(lost, whole, sizeof whole);
    CHECK(len == (ssize_t)strlen(whole) && strstr(whole, "nowhere.sock"));
    CHECK(frcache_last_error(lost, cut, sizeof cut) == len && strlen(cut) == 3);
    CHECK(frcache_last_error(lost, NULL, 0) == len);
    CHECK((frcache_last_error(cache, whole, sizeof whole) == 0) == cached);
    FAILS(frcache_set_replacement(lost, "lfu"), ENOTCONN);
    if (cached) {
        CHECK(frcache_set_replacement(cache, "lfu") == 0);
        FAILS(frcache_set_replacement(cache, "no such policy"), EINVAL);
    }
    frcache_disconnect(lost);
}

static void changes(frcache *cache, frcache_file *other)
{
    frcache_file *file = frcache_open(cache, "file", O_RDWR, 0);
    errno = UNTOUCHED;
    CHECK(frcache_pwrite(file, "hello", 5, 0) == 5 && reads(other, 0, "hello", 5));
    CHECK(frcache_append(file, " world", 6) == 6 && reads(other, 0, "hello world", 11));
    CHECK(frcache_ftruncate(file, 4) == 0 && frcache_pread(other, buf, 99, 0) == 4);
    CHECK(frcache_fallocate(file, 0, 0, 2 * BLOCK) == 0 && reads(other, 2, "ll\0\0", 4));
    CHECK(frcache_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1, 2) == 0);
    CHECK(reads(other, 0, "h\0\0l", 4) && frcache_size(other) == 2 * BLOCK);
    CHECK(frcache_fsync(file) == 0 && frcache_fdatasync(file) == 0);
    CHECK(frcache_pread(file, NULL, 0, 0) == 0 && frcache_pwrite(file, NULL, 0, 0) == 0);
    CHECK(errno == UNTOUCHED);

    CHECK(pwrite(frcache_fileno(file), "J", 1, 0) == 1 && frcache_revalidate(other) == 0);
    usleep(50000); /* a file changed around frcache is not cached at once */
    CHECK(reads(other, 0, "J", 1) && reads(other, 0, "J", 1));
    if (cached)
        CHECK(frcache_pin(file) == 0 && frcache_unpin(file) == 0);
    CHECK(frcache_close(file) == 0);

    file = frcache_open(cache, "file", O_WRONLY | O_TRUNC, 0);
    CHECK(frcache_pread(other, buf, 1, 0) == 0);
    FAILS(frcache_pread(file, buf, 1, 0), EBADF);
    FAILS(frcache_pwrite(other, buf, 1, 0), EBADF);
    CHECK(frcache_pwrite(file, "0123456789", 10, 0) == 10 && frcache_close(file) == 0);
}

static void descriptors(frcache *cache)
{
    int fd = open("file", O_RDONLY), ends[2];
    frcache_file *file = frcache_borrow(cache, fd);
    CHECK(reads(file, 3, "345", 3) && frcache_close(file) == 0 && fcntl(fd, F_GETFD) == 0);
    file = frcache_adopt(cache, fd);
    CHECK(frcache_fileno(file) == fd && reads(file, 3, "345", 3) && frcache_close(file) == 0);
    FAILS_NULL(frcache_adopt(cache, fd), EBADF);
    FAILS_NULL(frcache_borrow(cache, -1), EBADF);
    CHECK(pipe(ends) == 0 && (file = frcache_adopt(cache, ends[0])));
    FAILS(frcache_pread(file, buf, 1, 0), ESPIPE);
    CHECK(frcache_close(file) == 0);
}

static void batches(frcache *cache)
{
    struct frcache_completion done[4];
    frcache_batch *batch = frcache_batch_create(cache, 3);
    frcache_file *file = frcache_open(cache, "file", O_RDONLY, 0);
    frcache_file *unreadable = frcache_open(cache, "file", O_WRONLY, 0);
    struct pollfd ready = {frcache_batch_fd(batch), POLLIN, 0};

    CHECK(ready.fd >= 0 && frcache_batch_reap(batch, done, 1, 4) == 0);
    FAILS(frcache_batch_read(batch, NULL, buf, 1, 0, 0), EBADF);
    FAILS(frcache_batch_read(batch, file, NULL, 1, 0, 0), EFAULT);
    FAILS(frcache_batch_read(batch, file, buf, 1, -1, 0), EINVAL);
    FAILS(frcache_batch_reap(batch, done, 2, 1), EINVAL);
    FAILS(frcache_batch_reap(batch, NULL, 0, 1), EFAULT);
    CHECK(frcache_batch_read(batch, file, buf, 4, 0, 0) == 0);
    CHECK(frcache_batch_read(batch, file, buf + 8, 4, 8, 1) == 0);
    CHECK(frcache_batch_read(batch, unreadable, buf + 16, 4, 0, 2) == 0);
    FAILS(frcache_batch_read(batch, file, buf, 4, 0, 3), EAGAIN);
    CHECK(frcache_close(file) == 0 && frcache_close(unreadable) == 0);
    CHECK(frcache_batch_flush(batch) == 0);
    for (ssize_t count = 0, more; count < 3; count += more)
        if ((more = frcache_batch_reap(batch, done + count, 0, 4 - count)) <= 0)
            CHECK(more == 0 && poll(&ready, 1, 20000) == 1);
    for (int n = 0; n < 3; n++) {
        uint64_t tag = done[n].tag;
        CHECK(done[n].buf == buf + 8 * tag && done[n].error == (tag == 2 ? EBADF : 0));
        CHECK(done[n].result == (tag == 0 ? 4 : tag == 1 ? 2 : -1));
    }
    CHECK(!memcmp(buf, "0123", 4) && !memcmp(buf + 8, "89", 2));
    frcache_batch_destroy(batch);

    FAILS_NULL(frcache_batch_create(cache, 0), EINVAL);
    FAILS_NULL(frcache_batch_create(cache, FRCACHE_MAX_DEPTH + 1), EINVAL);
    CHECK((batch = frcache_batch_create(cache, FRCACHE_MAX_DEPTH)) != NULL);
    frcache_batch_destroy(batch);
}

static void refusals(frcache *cache, frcache_file *file)
{
    struct frcache_stats stats;
    FAILS_NULL(frcache_connect_as(NULL, NULL, 8), EINVAL);
    FAILS_NULL(frcache_connect_as(NULL, "\xff", 0), EINVAL);
    FAILS_NULL(frcache_open(NULL, "file", O_RDONLY, 0), EINVAL);
    FAILS_NULL(frcache_open(cache, NULL, O_RDONLY, 0), EFAULT);
    FAILS_NULL(frcache_open(cache, "absent", O_RDONLY, 0), ENOENT);
    FAILS_NULL(frcache_adopt(NULL, 0), EINVAL);
    FAILS_NULL(frcache_borrow(NULL, 0), EINVAL);
    FAILS_NULL(frcache_batch_create(NULL, 1), EINVAL);
    FAILS(frcache_is_connected(NULL), EINVAL);
    FAILS(frcache_last_error(NULL, buf, 1), EINVAL);
    FAILS(frcache_last_error(cache, NULL, 1), EFAULT);
    FAILS(frcache_get_stats(cache, NULL, sizeof stats), EFAULT);
    FAILS(frcache_get_stats(cache, &stats, 8), EINVAL);
    FAILS(frcache_set_replacement(cache, NULL), EFAULT);

    FAILS(frcache_pread(file, NULL, 1, 0), EFAULT);
    FAILS(frcache_pread(file, buf, 1, -1), EINVAL);
    FAILS(frcache_pread(file, buf, -1, 0), EINVAL);
    FAILS(frcache_pwrite(file, NULL, 1, 0), EFAULT);
    FAILS(frcache_pwrite(file, buf, 1, -1), EINVAL);
    FAILS(frcache_append(file, NULL, 1), EFAULT);
    FAILS(frcache_ftruncate(file, -1), EINVAL);
    FAILS(frcache_fallocate(file, 0, -1, 1), EINVAL);
    FAILS(frcache_fallocate(file, 0, 0, -1), EINVAL);

    FAILS(frcache_pread(NULL, buf, 1, 0), EBADF);
    FAILS(frcache_pwrite(NULL, buf, 1, 0), EBADF);
    FAILS(frcache_append(NULL, buf, 1), EBADF);
    FAILS(frcache_ftruncate(NULL, 0), EBADF);
    FAILS(frcache_fallocate(NULL, 0, 0, 1), EBADF);
    FAILS(frcache_size(NULL), EBADF);
    int (*const plain[])(frcache_file *) = {frcache_fileno, frcache_close,      frcache_fsync,
                                            frcache_pin,    frcache_fdatasync,  frcache_unpin,
                                            frcache_revalidate};
    for (size_t n = 0; n < COUNT(plain); n++)
        FAILS(plain[n](NULL), EBADF);
    FAILS(frcache_batch_read(NULL, file, buf, 1, 0, 0), EINVAL);
    FAILS(frcache_batch_flush(NULL), EINVAL);
    FAILS(frcache_batch_reap(NULL, NULL, 0, 0), EINVAL);
    FAILS(frcache_batch_fd(NULL), EINVAL);
    frcache_batch_destroy(NULL);
    frcache_disconnect(NULL);
}

int main(int argc, char **argv)
{
    struct {
        struct frcache_stats known;
        uint64_t from_a_later_version;
    } stats = {.from_a_later_version = 1};
    cached = argc == 2 && strcmp(argv[1], "cached") == 0;
    frcache *cache = frcache_connect(NULL);
    frcache *ring = frcache_connect_as(NULL, "by-ring",
                                       FRCACHE_NO_DIRECT | FRCACHE_NO_READ_AHEAD | FRCACHE_LAZY);
    frcache_file *other = frcache_open(ring, "file", O_RDONLY | O_CREAT, 0600);
    CHECK(cache && ring && other);

    connections(cache);
    changes(cache, other);
    descriptors(cache);
    batches(cache);
    batches(ring);
    refusals(cache, other);

    CHECK(frcache_get_stats(ring, &stats.known, sizeof stats) == 0);
    CHECK(stats.known.direct == 0 && (stats.known.ring > 0) == cached);
    CHECK(stats.known.kernel > 0 && stats.from_a_later_version == 0);
    frcache_disconnect(ring);
    frcache_disconnect(cache);
    pid_t child = fork();
    CHECK(reads(other, 0, "0123", 4) && frcache_close(other) == 0);
    if (child != 0)
        reap(child);
    return 0;
}
