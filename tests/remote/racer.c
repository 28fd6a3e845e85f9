/* racer CALL PATH: makes one kind of call again and again, while a thread flips its path between PATH, which starts
 * with "..", and the job's own file "x". The tracer may then read one and the kernel the other. It prints "refused" when
 * the kernel has refused PATH, "reached" if it has not, and "unseen" if the kernel never showed that it had read PATH. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

static struct sockaddr_un address __attribute__((aligned(8))) = {AF_UNIX, ""};
static char *const path = address.sun_path;
static const char *call;

static void *flip(void *unused) {
    for (unsigned count = 0;; count++)
        *(volatile short *)path = count & 1 ? 'x' : '.' << 8 | '.';
    return unused;
}

static int is(const char *name) {
    return strcmp(call, name) == 0;
}

/* Gives -1 for a failure, and 1 if the call is known to have reached PATH. */
static int attempt(void) {
    char byte = 'x';
    if (is("chmod"))
        return chmod(path, 0604);
    if (is("times"))
        return utimensat(AT_FDCWD, path, (struct timespec[]){{1, 0}, {1, 0}}, 0);
    if (is("truncate"))
        return truncate(path, 1);
    if (is("link"))
        return unlink("y"), link(path, "y");
    int fd = is("connect") ? socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0) : open(path, is("read") ? O_RDONLY : O_WRONLY | O_CREAT, 0644);
    int result = is("connect") ? connect(fd, (struct sockaddr *)&address, sizeof address) : -(fd < 0);
    int error = errno;
    if (result == 0 && (is("connect") || (is("read") && (read(fd, &byte, 1) != 1 || byte != 'x'))))
        result = 1;
    close(fd);
    errno = error;
    return result;
}

int main(int count, char **words) {
    if (count != 3)
        return 2;
    call = words[1];
    strcpy(path, words[2]);
    pthread_t thread;
    pthread_create(&thread, NULL, flip, NULL);
    /* The tracer makes these two calls itself, so there is no refusal to wait for. */
    long tries = is("chmod") || is("times") ? 3000 : 1000000;
    while (tries--) {
        int result = attempt();
        if (result > 0)
            return puts("reached") < 0;
        if (result < 0 && (errno == EACCES || errno == EXDEV))
            return puts("refused") < 0;
    }
    return puts("unseen") < 0;
}
