/*
 * habits NAME: does one of the things that programs do and that a preload library could break, in
 * the current directory. Each must pass on the bare kernel too.
 */
#include "check.h"
#include <aio.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>

enum { BLOCK = 4096, WORDS = 1 << 14, THREADS = 4 };

static int data; /* the file "data", cached, in which word n is n */

static uint32_t word_at(int fd, uint32_t n)
{
    uint32_t word;
    CHECK(pread(fd, &word, 4, 4l * n) == 4);
    return word;
}

static uint32_t next_word(int fd)
{
    uint32_t word;
    CHECK(read(fd, &word, 4) == 4);
    return word;
}

static void put_word(int fd, uint32_t n, uint32_t word) { CHECK(pwrite(fd, &word, 4, 4l * n) == 4); }

/* Makes a file in which word n is first + n, and gets it into the cache. */
static int make(const char *name, uint32_t first)
{
    uint32_t words[WORDS];
    int fd = open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
    for (uint32_t n = 0; n < WORDS; n++)
        words[n] = first + n;
    CHECK(pwrite(fd, words, sizeof words, 0) == sizeof words);
    usleep(50000); /* a new file is not cached at once */
    for (int round = 0; round < 2; round++)
        CHECK(pread(fd, words, sizeof words, 0) == sizeof words);
    return fd;
}

static void shell(const char *command) { CHECK(system(command) == 0); }

static void offsets(void)
{
    int copy = dup(data);
    CHECK(next_word(data) == 0 && next_word(copy) == 1);
    pid_t child = fork();
    if (child == 0) {
        CHECK(next_word(data) == 2 && dup2(data, 0) == 0);
        execlp("dd", "dd", "bs=4", "count=2", "of=/dev/null", "status=none", NULL);
        _exit(1);
    }
    reap(child);
    CHECK(next_word(copy) == 5);
}

/* Processes that share an offset read each word once, and overwrite none of each other's. */
static void racing(void)
{
    _Atomic int *seen = mmap(NULL, 4 * WORDS, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    int log = make("log", 100), tally[THREADS] = {0};
    pid_t children[THREADS];
    for (uint32_t me = 0; me < THREADS; me++) {
        if ((children[me] = fork()) != 0)
            continue;
        for (uint32_t word; read(data, &word, 4) == 4;)
            seen[word]++;
        for (int n = 0; n < 500; n++)
            CHECK(write(log, &me, 4) == 4);
        _exit(0);
    }
    for (int n = 0; n < THREADS; n++)
        reap(children[n]);
    for (int n = 0; n < WORDS; n++)
        CHECK(seen[n] == 1);
    CHECK(lseek(data, 0, SEEK_CUR) == 4 * WORDS);
    for (int n = 0; n < 500 * THREADS; n++) {
        uint32_t word = word_at(log, n), truth;
        CHECK(syscall(SYS_pread64, log, &truth, 4, 4 * n) == 4 && word == truth);
        CHECK(word < THREADS && ++tally[word] <= 500);
    }
}

static void spawning(void)
{
    int other = make("other", 7000), high = dup2(data, 40);
    pid_t child = vfork();
    if (child == 0) {
        dup2(other, data);
        dup2(other, 50);
        CHECK(word_at(data, 1) == 7001 && word_at(50, 1) == 7001);
        closefrom(3);
        execl("/bin/true", "true", NULL);
        _exit(1);
    }
    reap(child);
    CHECK(word_at(data, 1) == 1 && word_at(high, 1) == 1);
    FAILS(pread(50, &child, 4, 0), EBADF);

    char *arguments[] = {"dd", "bs=4", "count=1", "conv=notrunc", "status=none", NULL};
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, other, 0);
    posix_spawn_file_actions_adddup2(&actions, data, 1);
    CHECK(posix_spawnp(&child, "dd", &actions, NULL, arguments, environ) == 0);
    reap(child);
    CHECK(word_at(data, 0) == 7000 && next_word(data) == 1);
}

static void bare_fork(void)
{
    pid_t child = _Fork();
    if (child == 0) {
        CHECK(word_at(data, 3) == 3);
        put_word(data, 3, 33);
        CHECK(word_at(data, 3) == 33);
        _exit(0);
    }
    reap(child);
    close(data);
    CHECK(word_at(open("data", O_RDONLY), 3) == 33);
}

/* Each way of sweeping descriptors away; the numbers then go to sockets, which must stay silent. */
static void sweeping(void)
{
    for (int way = 0; way < 4; way++) {
        int pair[2];
        char byte;
        for (int fd = 3; fd < 1024 && way < 2; fd++)
            way == 0 ? close(fd) : syscall(SYS_close, fd);
        if (way == 2)
            CHECK(close_range(3, ~0u, 0) == 0);
        if (way == 3)
            closefrom(3);
        CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair) == 0 && pair[0] == 3);
        FAILS(read(3, &byte, 1), EAGAIN);
        CHECK((data = open("data", O_RDWR)) == 5);
        for (int fd = 6; fd < 1000; fd++)
            CHECK(dup2(pair[1], fd) == fd);
        put_word(data, 9, 90 + way);
        CHECK(word_at(data, 9) == 90u + way);
        FAILS(read(3, &byte, 1), EAGAIN);
        CHECK(dup2(data, 3) == 3 && word_at(3, 8) == 8);
    }
}

static volatile uint32_t ticks;

static void tick(int number)
{
    (void)number;
    int fd = open("data", O_RDWR);
    put_word(fd, 0, ticks + 1);
    CHECK(word_at(fd, 0) == ticks + 1 && word_at(data, 0) == ticks + 1 && close(fd) == 0);
    ticks++;
    /* Armed anew each time, so that the interrupted code always gets on. */
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 300}}, NULL);
}

static void signals(void)
{
    signal(SIGALRM, tick);
    raise(SIGALRM);
    for (uint32_t n = 0; ticks < 300; n++) {
        uint32_t before = ticks;
        void *volatile memory = malloc(2000 + n % 5000);
        CHECK(word_at(data, 0) >= before);
        put_word(data, 1, n);
        CHECK(word_at(data, 1) == n);
        free(memory);
    }
    signal(SIGALRM, SIG_IGN);
}

static void *churn(void *argument)
{
    uint32_t me = (uintptr_t)argument;
    char name[] = {'0' + me, 0};
    close(make(name, me << 20));
    for (uint32_t n = 1; n <= 200; n++) {
        int fd = open(name, O_RDWR);
        CHECK(word_at(fd, 0) == (me << 20) + n - 1 && word_at(data, n) == n);
        put_word(fd, 0, (me << 20) + n);
        if (n % 20 == 0) {
            pid_t child = fork();
            if (child == 0)
                _exit(word_at(data, n) != n || close(data) != 0);
            reap(child);
        }
        CHECK(close(fd) == 0);
    }
    return NULL;
}

static void threads(void)
{
    pthread_t all[THREADS];
    for (uintptr_t n = 0; n < THREADS; n++)
        CHECK(pthread_create(&all[n], NULL, churn, (void *)n) == 0);
    for (int n = 0; n < THREADS; n++)
        CHECK(pthread_join(all[n], NULL) == 0);
}

static void *wait_for_pipe(void *ends) { return (void *)(uintptr_t)next_word(*(int *)ends); }

static void *read_for_ever(void *unused)
{
    for (;;)
        put_word(data, 5, word_at(data, 5));
    return unused;
}

static void cancelling(void)
{
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (int n = 0; n < 10; n++) {
        pthread_t thread;
        void *result;
        CHECK(pthread_create(&thread, NULL, n % 2 ? wait_for_pipe : read_for_ever, ends) == 0);
        usleep(3000);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED && word_at(data, 5) == 5);
    }
}

static void mapping(void)
{
    int second = open("data", O_RDWR);
    uint32_t *words = mmap(NULL, BLOCK, PROT_READ, MAP_SHARED, second, 0);
    CHECK(close(second) == 0 && mprotect(words, BLOCK, PROT_READ | PROT_WRITE) == 0);
    for (uint32_t n = 0; n < 100; n++) {
        words[2] = n;
        CHECK(word_at(data, 2) == n);
    }
}

/* As SQLite's WAL mode does, it takes its turn through shared memory and no lock. */
static void sharing_memory(void)
{
    int turns = make("turns", 0);
    CHECK(mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, turns, 0) != MAP_FAILED);
    CHECK(word_at(data, 0) == 0);
    shell("printf 'Q\\0\\0\\0' | env -u LD_PRELOAD dd of=data conv=notrunc status=none");
    CHECK(word_at(data, 0) == 'Q');
}

/* What another library's constructor might do, before the preload library's own has run. */
static uint32_t *early_words;
static pthread_mutex_t early_lock = PTHREAD_MUTEX_INITIALIZER;
static void take_early_lock(void) { pthread_mutex_lock(&early_lock); }
static void drop_early_lock(void) { pthread_mutex_unlock(&early_lock); }

static void before_libraries(int argc, char **argv)
{
    if (argc != 2 || strcmp(argv[1], "starting_early") != 0)
        return;
    int fd = open("early", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(fd, BLOCK) == 0);
    early_words = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(pthread_atfork(take_early_lock, drop_early_lock, drop_early_lock) == 0);
}
__attribute__((used, section(".preinit_array"))) static void (*early)(int, char **) = before_libraries;

static void *read_under_early_lock(void *unused)
{
    for (int n = 0; n < 200; n++) {
        take_early_lock();
        int fd = open("data", O_RDONLY);
        CHECK(word_at(fd, 5) == 5 && close(fd) == 0);
        drop_early_lock();
    }
    return unused;
}

static void starting_early(void)
{
    int fd = open("early", O_RDONLY);
    for (uint32_t n = 0; n < 5; n++) {
        early_words[0] = n;
        usleep(30000);
        CHECK(word_at(fd, 0) == n);
    }
    pthread_t thread;
    alarm(60);
    CHECK(pthread_create(&thread, NULL, read_under_early_lock, NULL) == 0);
    for (int n = 0; n < 50; n++)
        if (fork() == 0)
            _exit(0);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void *write_second_words(void *fd)
{
    for (uint32_t n = 0; n < 2000; n++)
        put_word(*(int *)fd, 1, n);
    return NULL;
}

/* A descriptor is pointed from file to file, as logs are rotated, while a thread writes to it. */
static void rotating(void)
{
    int other = make("other", 7), fd = dup(data);
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, write_second_words, &fd) == 0);
    for (int n = 0; n < 1000; n++) {
        CHECK(dup2(n % 2 ? data : other, fd) == fd);
        CHECK(word_at(data, 0) == 0 && word_at(other, 0) == 7);
    }
    FAILS(dup2(-1, fd), EBADF);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void streams(void)
{
    for (uint32_t way = 0; way < 4; way++) {
        FILE *stream = way == 0   ? fopen("data", "r+")
                       : way == 1 ? fdopen(open("data", O_RDWR), "w")
                       : way == 2 ? freopen("data", "r+", fopen("/dev/null", "r"))
                                  : (dup2(data, 1), stdout);
        uint32_t word = 1000 + way;
        CHECK(fwrite(&word, 4, 1, stream) == 1 && fflush(stream) == 0);
        CHECK(word_at(data, 0) == word && word_at(data, 1) != word);
        CHECK(fwrite(&word, 4, 1, stream) == 1 && fclose(stream) == 0);
        CHECK(word_at(data, 1) == word);
        usleep(50000);
        CHECK(word_at(data, 1) == word);
    }
    /* fclose() frees a number without close(), and a pipe takes it. */
    int ends[2], fd = fcntl(data, F_DUPFD, 3);
    CHECK(open("/dev/null", O_WRONLY) == 1 && word_at(fd, 2) == 2);
    CHECK(fclose(fdopen(fd, "r")) == 0 && pipe(ends) == 0 && ends[0] == fd);
    FAILS(pread(fd, ends, 4, 0), ESPIPE);
}

static void posix_aio(void)
{
    uint32_t word = 77;
    struct aiocb request = {.aio_fildes = data, .aio_buf = &word, .aio_nbytes = 4};
    CHECK(aio_write(&request) == 0);
    CHECK(aio_suspend((const struct aiocb *[]){&request}, 1, NULL) == 0);
    CHECK(aio_return(&request) == 4 && word_at(data, 0) == 77);
}

static void kernel_aio(void)
{
    uint32_t word = 78;
    aio_context_t context = 0;
    struct iocb request = {.aio_lio_opcode = IOCB_CMD_PWRITE, .aio_fildes = data,
                           .aio_buf = (uintptr_t)&word, .aio_nbytes = 4};
    struct io_event event;
    CHECK(syscall(SYS_io_setup, 1, &context) == 0 && word_at(data, 0) == 0);
    CHECK(syscall(SYS_io_submit, context, 1, (struct iocb *[]){&request}) == 1);
    CHECK(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1 && word_at(data, 0) == 78);
}

static void splicing(void)
{
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], &(uint32_t){79}, 4) == 4);
    CHECK(splice(ends[0], NULL, data, NULL, 4, 0) == 4 && word_at(data, 0) == 79);
}

static void appending_elsewhere(void)
{
    pid_t child = fork();
    if (child == 0)
        _exit(fcntl(data, F_SETFL, O_APPEND));
    reap(child);
    put_word(data, 0, 80);
    CHECK(word_at(data, 0) == 0 && word_at(data, WORDS) == 80);
}

static int is_locked_against_others(void)
{
    struct flock probe = {.l_type = F_WRLCK};
    int status;
    if (fork() == 0)
        _exit(fcntl(data, F_GETLK, &probe) == 0 && probe.l_type == F_WRLCK);
    return wait(&status) > 0 && WEXITSTATUS(status);
}

static void locks(void)
{
    struct flock whole = {.l_type = F_WRLCK};
    shell("printf 'Q\\0\\0\\0' | env -u LD_PRELOAD dd of=data conv=notrunc status=none");
    CHECK(fcntl(data, F_SETLK, &whole) == 0 && word_at(data, 0) == 'Q');
    put_word(data, 0, 81);
    CHECK(truncate("data", BLOCK) == 0 && word_at(data, 0) == 81 && is_locked_against_others());

    /* A lock of the open file must end with our close, whatever the daemon keeps. */
    int other = make("other", 0);
    CHECK(flock(other, LOCK_EX) == 0 && close(other) == 0);
    CHECK(flock(open("other", O_RDONLY), LOCK_EX | LOCK_NB) == 0);
}

/* libc's daemon() puts /dev/null on the standard descriptors without calling dup2() by name. */
static void daemonising(void)
{
    int ends[2];
    char byte;
    CHECK(pipe(ends) == 0);
    if (fork() == 0) {
        CHECK(dup2(data, 0) == 0 && word_at(0, 1) == 1 && daemon(1, 0) == 0);
        _exit(write(ends[1], pread(0, &byte, 1, 0) == 0 ? "y" : "n", 1));
    }
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 1 && byte == 'y');
}

static void refusals(void)
{
    char *volatile nowhere = NULL;
    static char block[2 * BLOCK];
    FAILS(pread(data, nowhere, 4, 0), EFAULT);
    FAILS(pwrite(data, nowhere, 4, 0), EFAULT);
    signal(SIGXFSZ, SIG_IGN);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){BLOCK, BLOCK}) == 0);
    CHECK(pwrite(data, block, sizeof block, 0) == BLOCK);
    FAILS(pwrite(data, block, 4, BLOCK), EFBIG);
    CHECK(word_at(data, 1023) == 0 && word_at(data, 1024) == 1024);
}

int main(int argc, char **argv)
{
#define HABIT(name) {#name, name}
    static const struct {
        const char *name;
        void (*run)(void);
    } habits[] = {HABIT(offsets),    HABIT(racing),      HABIT(spawning),  HABIT(bare_fork),
                  HABIT(sweeping),   HABIT(signals),     HABIT(threads),   HABIT(cancelling),
                  HABIT(mapping),    HABIT(streams),     HABIT(posix_aio), HABIT(kernel_aio),
                  HABIT(splicing),   HABIT(locks),       HABIT(refusals),  HABIT(daemonising),
                  HABIT(rotating),   HABIT(sharing_memory), HABIT(starting_early),
                  HABIT(appending_elsewhere)};
    for (size_t n = 0; n < COUNT(habits); n++) {
        if (argc == 2 && strcmp(argv[1], habits[n].name) == 0) {
            data = make("data", 0);
            habits[n].run();
            return 0;
        }
    }
    return 2;
}
