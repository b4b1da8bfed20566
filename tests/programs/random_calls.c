/*
 * random_calls SEED STEPS: makes seeded calls of every family on files in the current directory,
 * and prints all that can be seen of each: its result, errno, the whole buffer, the descriptor's
 * offset, and what a second process then reads. The output must not depend on the preload library.
 */
#include "check.h"
#include <linux/falloc.h>
#include <sys/sendfile.h>

/* What -D_FORTIFY_SOURCE turns the plain calls into. */
int __open_2(const char *, int), __open64_2(const char *, int);
int __openat_2(int, const char *, int), __openat64_2(int, const char *, int);
ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __pread_chk(int, void *, size_t, off_t, size_t);
ssize_t __pread64_chk(int, void *, size_t, off_t, size_t);

enum { SPAN = 48 << 10, LONGEST = 12 << 10, UNTOUCHED = 4242 };

static const char *const names[] = {"a", "b"};
static int fds[6];
static uint64_t state;
static _Alignas(4096) unsigned char buf[LONGEST + 4096];

static uint64_t below(uint64_t limit)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (state >> 33) % limit;
}

/* A size that is often whole blocks, and sometimes tiny. */
static size_t amount(size_t limit)
{
    size_t size = below(limit);
    return below(3) == 0 ? size & ~4095ul : below(8) == 0 ? size % 3 : size;
}

static uint64_t digest(uint64_t sum, const unsigned char *bytes, size_t len)
{
    for (size_t n = 0; n < len; n++)
        sum = (sum ^ bytes[n]) * 1099511628211u;
    return sum;
}

/* The second process: for each byte that it is sent, it answers with a digest of the files. */
static void observe(int questions, int answers)
{
    int files[] = {open(names[0], O_RDONLY), open(names[1], O_RDONLY)};
    for (char question; read(questions, &question, 1) == 1;) {
        uint64_t sum = 1;
        for (size_t n = 0; n < COUNT(files); n++) {
            ssize_t len;
            for (off_t at = 0; (len = pread(files[n], buf, sizeof buf, at)) > 0; at += len)
                sum = digest(sum, buf, len);
            CHECK(len == 0);
        }
        CHECK(write(answers, &sum, sizeof sum) == sizeof sum);
    }
    _exit(0);
}

#define CALL(call) return *what = #call, errno = UNTOUCHED, (call)

static long make_descriptor(const char **what, int other)
{
    static const int modes[] = {O_RDWR, O_RDWR,   O_RDWR,           O_RDWR | O_APPEND,
                                O_RDWR, O_RDONLY, O_RDWR | O_TRUNC, O_RDWR | O_DIRECT,
                                O_PATH, O_WRONLY, O_RDONLY,         O_WRONLY | O_APPEND};
    const char *name = names[below(2)];
    int flags = modes[below(COUNT(modes))];
    switch (below(14)) {
    case 0: CALL(open(name, flags));
    case 1: CALL(open64(name, flags));
    case 2: CALL(openat(AT_FDCWD, name, flags));
    case 3: CALL(openat64(AT_FDCWD, name, flags));
    case 4: CALL(__open_2(name, flags));
    case 5: CALL(__open64_2(name, flags));
    case 6: CALL(__openat_2(AT_FDCWD, name, flags));
    case 7: CALL(__openat64_2(AT_FDCWD, name, flags));
    case 8: CALL(syscall(SYS_openat, AT_FDCWD, name, flags));
    case 9: CALL(below(2) ? creat(name, 0600) : creat64(name, 0600));
    case 10: CALL(dup(other));
    case 11: CALL(fcntl(other, F_DUPFD, 3));
    case 12: CALL(fcntl64(other, F_DUPFD_CLOEXEC, 20));
    default: CALL(open("/dev/zero", O_RDWR));
    }
}

static long end_descriptor(const char **what, int fd)
{
    switch (below(4)) {
    case 0: CALL(close(fd));
    case 1: CALL(close_range(fd, fd, 0));
    case 2: CALL(syscall(SYS_close, fd));
    default: CALL(syscall(SYS_close_range, fd, fd, 0));
    }
}

static long transfer(const char **what, int fd, int other, int changes)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
                                FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                FALLOC_FL_COLLAPSE_RANGE, FALLOC_FL_INSERT_RANGE};
    size_t len = amount(LONGEST), cut = amount(len + 1);
    off_t at = below(12) == 0 ? -1 - (off_t)below(2) : (off_t)amount(SPAN), from = amount(SPAN);
    unsigned char *start = buf + (below(4) == 0);
    struct iovec parts[] = {{start, cut}, {NULL, 0}, {start + cut, len - cut}};
    int count = below(16) == 0 ? (int)below(2) - 1 : 3, mode = modes[below(COUNT(modes))];
    int flags = below(3) == 0 ? RWF_APPEND : 0;
    const char *name = names[below(2)];

    if (!changes) switch (below(17)) {
    case 0: case 1: CALL(read(fd, start, len));
    case 2: CALL(pread(fd, start, len, at));
    case 3: CALL(pread64(fd, start, len, at));
    case 4: CALL(__read_chk(fd, start, len, LONGEST));
    case 5: CALL(__pread_chk(fd, start, len, at, LONGEST));
    case 6: CALL(__pread64_chk(fd, start, len, at, LONGEST));
    case 7: CALL(readv(fd, parts, count));
    case 8: CALL(preadv(fd, parts, count, at));
    case 9: CALL(preadv64(fd, parts, count, at));
    case 10: CALL(preadv2(fd, parts, count, at, 0));
    case 11: CALL(preadv64v2(fd, parts, count, -1, 0));
    case 12: CALL(lseek(fd, at, SEEK_SET));
    case 13: CALL(lseek64(fd, -(off_t)len, SEEK_END));
    case 14: CALL(lseek(fd, from, SEEK_SET));
    case 15: CALL(fcntl(fd, F_SETFL, mode == 0 ? O_APPEND : cut == 0 ? O_DIRECT : 0));
    default: CALL(pread(fd, start, len, INT64_MAX - cut));
    }
    switch (below(23)) {
    case 0: case 1: case 2: CALL(write(fd, start, len));
    case 3: case 4: CALL(pwrite(fd, start, len, at));
    case 5: CALL(pwrite64(fd, start, len, at));
    case 6: CALL(writev(fd, parts, count));
    case 7: CALL(pwritev(fd, parts, count, at));
    case 8: CALL(pwritev64(fd, parts, count, at));
    case 9: CALL(pwritev2(fd, parts, count, at, flags));
    case 10: CALL(pwritev64v2(fd, parts, count, -1, flags));
    case 11: CALL(ftruncate(fd, at));
    case 12: CALL(ftruncate64(fd, at));
    case 13: CALL(flags ? truncate(name, at) : truncate64(name, at));
    case 14: CALL(fallocate(fd, mode, at, len));
    case 15: CALL(fallocate64(fd, mode, at & ~4095, len & ~4095));
    case 16: CALL(flags ? posix_fallocate(fd, at, len) : posix_fallocate64(fd, at, len));
    case 17: CALL(copy_file_range(other, &from, fd, &at, len, 0));
    case 18: CALL(copy_file_range(other, NULL, fd, NULL, len, 0));
    case 19: CALL(sendfile(fd, other, &from, len));
    case 20: CALL(sendfile64(fd, other, NULL, len));
    case 21: CALL(syscall(SYS_pwrite64, fd, start, len, at));
    default: CALL(flags ? dup2(other, fd) : dup3(other, fd, 0));
    }
}

int main(int argc, char **argv)
{
    int questions[2], answers[2];
    CHECK(argc == 3 && pipe(questions) == 0 && pipe(answers) == 0);
    state = atoi(argv[1]);
    for (size_t n = 0; n < COUNT(fds); n++)
        CHECK((fds[n] = open(names[n % 2], O_RDWR | O_CREAT, 0600)) != -1);
    pid_t observer = fork();
    if (observer == 0) {
        close(questions[1]);
        observe(questions[0], answers[1]);
    }

    for (int step = 0, steps = atoi(argv[2]); step < steps; step++) {
        int *fd = &fds[below(COUNT(fds))], other = fds[below(COUNT(fds))];
        const char *what;
        long result;
        for (size_t n = 0; n < sizeof buf; n++)
            buf[n] = step + n % 251;
        if (*fd == -1) {
            result = *fd = make_descriptor(&what, other);
        } else if (below(20) == 0) {
            result = end_descriptor(&what, *fd);
            *fd = -1;
        } else {
            result = transfer(&what, *fd, other, below(5) < 2);
        }
        int error = errno;
        /* A direct read that meets the end of the file leaves the rest of its buffer undefined. */
        int direct = result >= 0 && result <= LONGEST && fcntl(*fd, F_GETFL) & O_DIRECT;
        uint64_t bytes = digest(1, buf, direct ? (size_t)result : sizeof buf);
        uint64_t seen;
        CHECK(write(questions[1], "?", 1) == 1 && read(answers[0], &seen, 8) == 8);
        printf("%d %s on %d = %ld, errno %d, buffer %lx, offset %ld, files %lx\n", step, what, *fd,
               result, error, bytes, lseek(*fd, 0, SEEK_CUR), seen);
    }
    close(questions[1]);
    reap(observer);
    return 0;
}
