/*
 * A storage engine's page file in small: write pages, read one back, then read them all in a batch.
 *
 *   cc pages.c $(pkg-config --cflags --libs frcache) -o pages && ./pages FILE
 */
#define _POSIX_C_SOURCE 200809L
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <frcache.h>

enum { PAGE = 4096, PAGES = 32 };

static void require(int ok, const char *what)
{
    if (!ok) {
        perror(what);
        exit(1);
    }
}

int main(int argc, char **argv)
{
    static unsigned char pages[PAGES][PAGE];
    unsigned char page[PAGE];
    struct frcache_completion done[PAGES];
    struct frcache_stats stats;
    int intact = 0;

    if (argc != 2) {
        fprintf(stderr, "usage: pages NEW-FILE\n");
        return 2;
    }
    frcache *cache = frcache_connect(NULL);
    require(cache != NULL, "connect");
    if (!frcache_is_connected(cache)) {
        char why[256];
        frcache_last_error(cache, why, sizeof why);
        fprintf(stderr, "going on without the cache: %s\n", why);
    }
    frcache_file *file = frcache_open(cache, argv[1], O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    require(file != NULL, argv[1]);

    for (int n = 0; n < PAGES; n++) {
        memset(page, n, PAGE);
        require(frcache_pwrite(file, page, PAGE, (off_t)n * PAGE) == PAGE, "write");
    }
    require(frcache_fdatasync(file) == 0, "sync");

    require(frcache_pread(file, page, PAGE, 7 * PAGE) == PAGE, "read");
    printf("page 7 begins with %d\n", page[0]);

    frcache_batch *batch = frcache_batch_create(cache, PAGES);
    require(batch != NULL, "batch");
    for (int n = 0; n < PAGES; n++)
        require(frcache_batch_read(batch, file, pages[n], PAGE, (off_t)n * PAGE, n) == 0, "queue");
    require(frcache_batch_reap(batch, done, PAGES, PAGES) == PAGES, "reap");
    for (int n = 0; n < PAGES; n++) {
        memset(page, (int)done[n].tag, PAGE);
        intact += done[n].result == PAGE && memcmp(done[n].buf, page, PAGE) == 0;
    }
    printf("%d of %d pages intact\n", intact, PAGES);

    require(frcache_get_stats(cache, &stats, sizeof stats) == 0, "stats");
    printf("%" PRIu64 " direct, %" PRIu64 " by ring, %" PRIu64 " from the kernel\n", stats.direct,
           stats.ring, stats.kernel);

    frcache_batch_destroy(batch);
    require(frcache_close(file) == 0, "close");
    frcache_disconnect(cache);
    return intact != PAGES;
}
