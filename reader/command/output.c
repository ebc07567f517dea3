/* Output files that appear whole, or not at all.
 *
 * Each is written under a hidden name beside its place, and renamed once everything has been
 * checked. It takes the stream's time and privacy. This needs POSIX, as far as MinGW has it.
 */

enum { MOST_OUTPUTS = 8 };

typedef struct {
    char *path, *partial;
    FILE *file;
} Output;

/* These are the program's only variables outside a function, as a signal handler needs them. */
static Output outputs[MOST_OUTPUTS];
static volatile sig_atomic_t output_count;

static char *folder_of(const char *path, size_t room) {
    char *folder = calloc(strlen(path) + room + 1, 1);
    for (size_t n = 0; folder && path[n]; n++)
        if (path[n] == '/' || (WINDOWS && path[n] == '\\')) memcpy(folder, path, n + 1);
    return folder;
}

/* Says why `path` may not be written, or is NULL. */
static const char *obstacle(const Request *request, const char *path) {
    struct stat old, stream;
    if (lstat(path, &old)) return NULL;
    bool has_both = !stat(path, &old) && !stat(request->stream, &stream) && old.st_ino;
    if (has_both && old.st_dev == stream.st_dev && old.st_ino == stream.st_ino)
        return "is the stream itself";
    if (!S_ISREG(old.st_mode)) return "exists, and is no ordinary file";
    return request->overwrite ? NULL : "exists; choose another output, or add --overwrite";
}

static FILE *create_file(const Request *request, const char *path) {
    struct stat stream;
    mode_t mode = stat(request->stream, &stream) ? 0600 : (stream.st_mode & 0666) | 0600;
    int descriptor = open(path, O_WRONLY | O_CREAT | O_EXCL | O_BINARY, mode);
    return descriptor < 0 ? NULL : fdopen(descriptor, "wb");
}

/* A share that cannot sync or set times is no failure. */
static bool settle_file(const Request *request, const char *path, FILE *file) {
    if (fflush(file) || ferror(file)) return false;
    if (fsync(fileno(file)) && errno != EINVAL && errno != ENOTSUP && errno != ENOSYS) return false;
    if (fclose(file)) return false;
    struct stat stream;
    if (!stat(request->stream, &stream))
        utime(path, &(struct utimbuf){stream.st_atime, stream.st_mtime});
    return true;
}

static bool move_file(const char *from, const char *to) {
    if (WINDOWS) remove(to);
    if (rename(from, to)) return false;
    char *folder = folder_of(to, 0);
    int descriptor = folder ? open(*folder ? folder : ".", O_RDONLY) : -1;
    if (descriptor >= 0) {
        fsync(descriptor);
        close(descriptor);
    }
    free(folder);
    return true;
}

static void remove_partial_files(void) {
    for (int n = 0; n < output_count; n++) {
        if (WINDOWS && outputs[n].file) fclose(outputs[n].file);
        unlink(outputs[n].partial);
    }
}

static void interrupt(int signal) {
    (void)signal;
    remove_partial_files();
    _Exit(EXIT_INTERRUPTED);
}

static void guard_outputs(void) {
    atexit(remove_partial_files);
    if (signal(SIGINT, interrupt) == SIG_IGN) signal(SIGINT, SIG_IGN);
    signal(SIGTERM, interrupt);
#if !WINDOWS
    if (signal(SIGHUP, interrupt) == SIG_IGN) signal(SIGHUP, SIG_IGN); /* as under nohup */
    signal(SIGXFSZ, SIG_IGN); /* so that a write fails instead */
#endif
}

/* A signal must wait while a file has been made and is not yet counted. */
static void hold_signals(bool held) {
#if !WINDOWS
    sigset_t all;
    sigfillset(&all);
    sigprocmask(held ? SIG_BLOCK : SIG_UNBLOCK, &all, NULL);
#endif
    (void)held;
}

static void need_written(bool done, const char *path) {
    if (!done) quit(EXIT_FAILED, "%s cannot be written: %s", path, strerror(errno));
}

static FILE *open_output(const Request *request, const char *path) {
    const char *why =
        output_count < MOST_OUTPUTS ? obstacle(request, path) : "is one sidecar too many";
    if (why) quit(EXIT_FAILED, "%s %s", path, why);
    Output *output = &outputs[output_count];
    output->path = malloc(strlen(path) + 1);
    output->partial = folder_of(path, 32);
    need_written(output->path && output->partial, path);
    strcpy(output->path, path);
    char *name = output->partial + strlen(output->partial);
    hold_signals(true);
    for (unsigned attempt = 0; !output->file; attempt++) {
        snprintf(name, 32, ".unlfg-%u.partial", attempt);
        output->file = create_file(request, output->partial);
        need_written(output->file || errno == EEXIST, path);
    }
    output_count++;
    hold_signals(false);
    return output->file;
}

static bool holds(const char *path, const uint8_t *data, size_t size) {
    FILE *file = fopen(path, "rb");
    if (!file) return false;
    size_t same = 0;
    while (same < size && getc(file) == data[same]) same++;
    bool is_same = same == size && getc(file) == EOF;
    fclose(file);
    return is_same;
}

/* The first output, which is the main one, appears last. */
static void publish_outputs(const Request *request) {
    for (Output *output = outputs; output < outputs + output_count; output++) {
        FILE *file = output->file;
        output->file = NULL;
        need_written(settle_file(request, output->partial, file), output->path);
        const char *why = obstacle(request, output->path); /* Decoding may have taken hours. */
        if (why) quit(EXIT_FAILED, "%s %s", output->path, why);
    }
    for (; output_count; output_count--) {
        const Output *output = &outputs[output_count - 1];
        need_written(move_file(output->partial, output->path), output->path);
    }
}
