/*
 * libfrcache: file I/O through the frcache block cache.
 *
 * Calls fail as POSIX does, with NULL or -1 and errno, and leave errno alone when they succeed.
 * A NULL handle or a negative offset is EINVAL, a NULL file is EBADF, and any other NULL pointer
 * is EFAULT. A daemon that is absent, dead or stopped is not an error: I/O goes to the file until
 * the library has reconnected.
 *
 * Handles and files work from many threads at once, and on both sides of fork(). A batch is for
 * one thread at a time. No call is async-signal-safe, or may be cancelled with pthread_cancel().
 */
#ifndef FRCACHE_H
#define FRCACHE_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct frcache frcache;
typedef struct frcache_file frcache_file;
typedef struct frcache_batch frcache_batch;

/* Connections */

/* Connects to the daemon at a socket; NULL means $FRCACHE_SOCKET, or else the default. */
frcache *frcache_connect(const char *socket_or_null);

#define FRCACHE_NO_DIRECT 1u     /* take the ring even if trusted with direct hits */
#define FRCACHE_NO_READ_AHEAD 2u /* never read more than was asked for */
#define FRCACHE_LAZY 4u          /* connect at first use */

/* The same with flags, and a tenant's name in place of $FRCACHE_TENANT (trusted clients only). */
frcache *frcache_connect_as(const char *socket_or_null, const char *tenant_or_null, unsigned flags);

/* Frees the handle. Its files and batches go on working, and the last of them ends the connection. */
void frcache_disconnect(frcache *cache);

/* Returns 1 if the daemon is serving this handle, and 0 if reads are going to the files. */
int frcache_is_connected(frcache *cache);

/*
 * Says why the handle is not connected. As snprintf() does, it writes at most `size` bytes, the
 * NUL included, and returns the length of the whole text: 0 if there is nothing to say.
 */
ssize_t frcache_last_error(frcache *cache, char *text, size_t size);

/* Calls through a handle, by how they were served. Later versions may add fields at the end. */
struct frcache_stats {
    uint64_t direct; /* copied straight from the daemon's memory */
    uint64_t ring;   /* answered by the daemon, hit or miss */
    uint64_t kernel; /* sent to the file */
};

/* Fills in `stats`. Pass sizeof(struct frcache_stats) as `size`. */
int frcache_get_stats(frcache *cache, struct frcache_stats *stats, size_t size);

/* Chooses the replacement policy of the caller's tenant, by its name in the configuration. */
int frcache_set_replacement(frcache *cache, const char *name);

/* Files */

/* As open(). What cannot be cached is read from the kernel. */
frcache_file *frcache_open(frcache *cache, const char *path, int flags, mode_t mode);

/* Takes over a descriptor, which frcache_close() will close. On failure it stays the caller's. */
frcache_file *frcache_adopt(frcache *cache, int fd);

/*
 * Uses a descriptor that stays the caller's, and must stay open until frcache_close() and until
 * the file's batched reads are reaped. It is never closed or duplicated, so POSIX locks are safe.
 */
frcache_file *frcache_borrow(frcache *cache, int fd);

/* The file's descriptor, for locks and fstat(). A write to it is a change made around frcache. */
int frcache_fileno(frcache_file *file);

/*
 * As close(). The file is freed even on failure. Batched reads in flight still complete, and the
 * descriptor then closes, dropping the process's POSIX locks on the file, only with the last of them.
 */
int frcache_close(frcache_file *file);

/* As pread(). */
ssize_t frcache_pread(frcache_file *file, void *buf, size_t len, off_t offset);

/* As pwrite(). Once any change returns, no client in any process reads the old bytes. */
ssize_t frcache_pwrite(frcache_file *file, const void *buf, size_t len, off_t offset);

/* Writes at the end of the file, atomically, as write() does with O_APPEND. */
ssize_t frcache_append(frcache_file *file, const void *buf, size_t len);

/* As ftruncate(). */
int frcache_ftruncate(frcache_file *file, off_t len);

/* As fallocate(), in any mode. */
int frcache_fallocate(frcache_file *file, int mode, off_t offset, off_t len);

/* As fsync() and fdatasync(). */
int frcache_fsync(frcache_file *file);
int frcache_fdatasync(frcache_file *file);

/* The file's size, as the kernel has it now. */
off_t frcache_size(frcache_file *file);

/* Looks at once for a change made around frcache. It costs one fstat() if there was none. */
int frcache_revalidate(frcache_file *file);

/* Keeps the file's blocks in the cache, within the tenant's share, and lets them go again. */
int frcache_pin(frcache_file *file);
int frcache_unpin(frcache_file *file);

/* Batches */

#define FRCACHE_MAX_DEPTH 128

struct frcache_completion {
    uint64_t tag;   /* as given to frcache_batch_read() */
    void *buf;      /* likewise */
    ssize_t result; /* the bytes read, or -1 */
    int error;      /* the errno value if result is -1, and otherwise 0 */
};

/* Makes a queue for up to `depth` reads in flight, from 1 to FRCACHE_MAX_DEPTH. */
frcache_batch *frcache_batch_create(frcache *cache, unsigned depth);

/* Queues a read; EAGAIN if the batch is full. Leave `buf` alone until the read is reaped. */
int frcache_batch_read(frcache_batch *batch, frcache_file *file, void *buf, size_t len,
                       off_t offset, uint64_t tag);

/* Starts the queued reads. Reaping does so too. */
int frcache_batch_flush(frcache_batch *batch);

/*
 * Stores up to `max` completions, in any order, and returns how many. It waits until it has
 * `min` of them or nothing is in flight.
 */
ssize_t frcache_batch_reap(frcache_batch *batch, struct frcache_completion *completions,
                           size_t min, size_t max);

/*
 * A descriptor for poll() or epoll, readable when there may be something to reap. Reap until
 * that returns 0 before each wait. The descriptor belongs to the batch.
 */
int frcache_batch_fd(frcache_batch *batch);

/* Frees the batch, and abandons the reads in flight. Their buffers are not touched again. */
void frcache_batch_destroy(frcache_batch *batch);

#ifdef __cplusplus
}
#endif

#endif
