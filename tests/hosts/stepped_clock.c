/* Preloaded into one process, this adds to its wall clock the seconds that the symbolic link
 * `clock-step` in its working directory names. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    char step[32] = {0};
    if (result == 0 && clock == CLOCK_REALTIME && readlink("clock-step", step, sizeof step - 1) > 0)
        time->tv_sec += atol(step);
    return result;
}
