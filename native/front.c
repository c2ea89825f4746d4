/*
 * What git starts in place of Node: it passes one call to the resident agent and relays the answer. Whatever goes wrong
 * on the way, the call runs directly instead, with its input whole. The frames are described in
 * docs/contributing/agent-frames.md.
 *
 * The launcher is the program that runs a call directly. Name it with -DLAUNCHER='"PATH"'. Without that, which works on
 * Linux and macOS, it is the file `launcher` beside the front's own, whose name must be `front`.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>
#ifdef __linux__
#include <sched.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#endif
#ifdef __APPLE__
#include <mach-o/dyld.h>
#endif

#define SOCKET_NAME "/agent.sock"
#define FRONT_NAME "/front"
#define LAUNCHER_NAME "/launcher"
#define HEADER 5
#define INPUT_LIMIT (4u << 20)
#define FRAME_LIMIT (16u << 20)
/* A working agent sends a frame every second. */
#define SILENT_SECONDS 10
/* Three calls within this time start the agent. Signing a commit is one call, and verifying one is two. */
#define BURST_SECONDS 2
#define MAX_GROUPS 4096
#define FAILURE 2

extern char **environ;

struct buffer {
  char *data;
  size_t length, capacity;
};

static char **arguments;
static struct buffer call, frame, input;
static int agent = -1, input_ended;
/* If the agent hangs, its socket is removed, so that the next call starts another. */
static int timed_out;
static volatile pid_t child;

static _Noreturn void fail(const char *what) {
  fprintf(stderr, "keysign: error: %s: %s\nkeysign: hint: to see what is wrong, run: keysign doctor\n", what,
          strerror(errno));
  if (child > 0) kill(child, SIGKILL);
  exit(FAILURE);
}

static char *reserve(struct buffer *buffer, size_t more) {
  if (!buffer->data || buffer->capacity - buffer->length < more) {
    buffer->capacity = 2 * (buffer->length + more) + 1;
    if (!(buffer->data = realloc(buffer->data, buffer->capacity))) fail("cannot hold the call");
  }
  return buffer->data + buffer->length;
}

static void add_field(const char *text) {
  size_t size = strlen(text) + 1;
  memcpy(reserve(&call, size), text, size);
  call.length += size;
}

static void add_number(unsigned long long number) {
  char text[24];
  snprintf(text, sizeof text, "%llu", number);
  add_field(text);
}

/* For the caller's descriptors, which may be non-blocking. On the socket, EAGAIN means that the time is up. */
static int should_retry(int fd) {
  if (errno == EAGAIN && fd == agent) timed_out = 1;
  return errno == EINTR || (errno == EAGAIN && fd != agent && usleep(2000) == 0);
}

static int write_all(int fd, const char *data, size_t length) {
  while (length > 0) {
    ssize_t count = write(fd, data, length);
    if (count < 0 && !should_retry(fd)) return 0;
    if (count > 0) data += count, length -= (size_t)count;
  }
  return 1;
}

static size_t read_input(char *into, size_t room) {
  for (;;) {
    ssize_t count = read(STDIN_FILENO, into, room);
    if (count == 0) input_ended = 1;
    if (count >= 0) return (size_t)count;
    if (!should_retry(STDIN_FILENO)) fail("cannot read stdin");
  }
}

/*
 * NULL if the front cannot find its own file. It asks the system which one was started, because the caller can put
 * anything in argv[0] and the environment. That path may be relative, so call this before any change of directory.
 */
static char *find_launcher(void) {
#ifdef LAUNCHER
  return LAUNCHER;
#else
  static char path[PATH_MAX + sizeof LAUNCHER_NAME];
#ifdef __APPLE__
  char started[PATH_MAX];
  if (_NSGetExecutablePath(started, &(uint32_t){sizeof started}) != 0) return NULL;
#else
  const char *started = (const char *)getauxval(AT_EXECFN);
  if (!started) return NULL;
#endif
  if (!realpath(started, path)) return NULL;
  /* Under another name it is a copy, among programs that are not keysign's. */
  char *name = strrchr(path, '/');
  errno = ENOENT;
  if (strcmp(name, FRONT_NAME) != 0) return NULL;
  strcpy(name, LAUNCHER_NAME);
  return path;
#endif
}

static _Noreturn void become_launcher(void) {
  signal(SIGPIPE, SIG_DFL);
  if ((arguments[0] = find_launcher())) execv(arguments[0], arguments);
  fail("cannot run keysign's launcher");
}

static void forward_signal(int number) { kill(child, number); }

/* Input that was read already is fed in again. A byte on a second pipe tells its true end from this process's death. */
static _Noreturn void run_directly(void) {
  int ends[2], vouching[2], status;
  char number[16];
  if (agent >= 0) close(agent);
  agent = -1;
  if (input.length == 0 || lseek(STDIN_FILENO, -(off_t)input.length, SEEK_CUR) >= 0) become_launcher();
  signal(SIGCHLD, SIG_DFL);
  if (pipe(ends) < 0 || pipe(vouching) < 0 || (child = fork()) < 0) fail("cannot start keysign");
  if (child == 0) {
    dup2(ends[0], STDIN_FILENO);
    close(ends[0]);
    close(ends[1]);
    close(vouching[1]);
    snprintf(number, sizeof number, "%d", vouching[0]);
    if (setenv("KEYSIGN_INPUT_END", number, 1) < 0) fail("cannot start keysign");
    become_launcher();
  }
  close(ends[0]);
  close(vouching[0]);
  signal(SIGINT, forward_signal);
  signal(SIGTERM, forward_signal);
  signal(SIGHUP, forward_signal);
  while (write_all(ends[1], input.data, input.length) && !input_ended)
    input.length = read_input(input.data, input.capacity);
  if (input_ended) write_all(vouching[1], ".", 1);
  close(vouching[1]);
  close(ends[1]);
  while (waitpid(child, &status, 0) < 0)
    if (errno != EINTR) fail("cannot wait for keysign");
  exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
}

/* Resets what the agent would inherit from the caller, as far as a process can. For the rest, see `add_conditions`. */
static void shed_scheduling(void) {
#ifdef __linux__
  cpu_set_t all;
  memset(&all, 0xff, sizeof all);
  sched_setaffinity(0, sizeof all, &all);
  /* In musl, the function of this name does nothing. */
  syscall(SYS_sched_setscheduler, 0, SCHED_OTHER, &(struct sched_param){0});
  syscall(SYS_ioprio_set, 1 /* for a process */, 0, 0 /* no class of its own */);
#endif
}

static void close_all(void) {
#ifdef SYS_close_range
  if (syscall(SYS_close_range, 0u, ~0u, 0u) == 0) return;
#endif
  long last = sysconf(_SC_OPEN_MAX);
  for (int fd = 0; fd < (last > 0 && last < 65536 ? last : 65536); fd++) close(fd);
}

/* The agent outlives the call, so it gets none of the caller's descriptors, and no variable that could be a secret. */
static void start_agent(void) {
  static const char *const kept[] = {"PATH=", "HOME=", "XDG_RUNTIME_DIR=", "TMPDIR=", "KEYSIGN_AGENT_IDLE="};
  char *words[] = {find_launcher(), "--agent-serve", NULL}, *env[sizeof kept / sizeof *kept + 1] = {NULL};
  if (!words[0]) return;
  pid_t middle = fork();
  if (middle > 0) waitpid(middle, NULL, 0);
  if (middle != 0) return;
  if (setsid() < 0 || fork() != 0) _exit(0);
  for (size_t i = 0, count = 0; i < sizeof kept / sizeof *kept; i++)
    for (char **entry = environ; *entry; entry++)
      if (strncmp(*entry, kept[i], strlen(kept[i])) == 0) {
        env[count++] = *entry;
        break;
      }
  shed_scheduling();
  close_all();
  if (open("/dev/null", O_RDWR) == 0 && dup(0) == 1 && dup(0) == 2 && chdir("/") == 0) execve(words[0], words, env);
  _exit(FAILURE);
}

/*
 * A lone commit leaves no process behind. The last two calls are noted as the two times of an empty file, which takes
 * no lock, and no write that a limit on the size of files could forbid.
 */
static void start_agent_in_burst(const char *directory) {
  char path[PATH_MAX];
  struct stat noted;
  struct timeval now;
  snprintf(path, sizeof path, "%s/calls", directory);
  int is_noted = lstat(path, &noted) == 0;
  gettimeofday(&now, NULL);
  if (is_noted && noted.st_atime <= now.tv_sec && now.tv_sec - noted.st_atime <= BURST_SECONDS) {
    if (unlink(path) == 0) start_agent();
    return;
  }
  int file = open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
  if (file < 0) return;
  futimes(file, (struct timeval[]){{.tv_sec = is_noted ? noted.st_mtime : 0}, now});
  close(file);
}

static int is_own_peer(void) {
#ifdef __linux__
  struct ucred peer;
  socklen_t size = sizeof peer;
  return getsockopt(agent, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 && peer.uid == geteuid();
#else
  uid_t uid;
  gid_t gid;
  return getpeereid(agent, &uid, &gid) == 0 && uid == geteuid();
#endif
}

static int connect_agent(struct sockaddr_un *address) {
  const char *runtime = getenv("XDG_RUNTIME_DIR"), *temporary = getenv("TMPDIR");
  char *path = address->sun_path, directory[sizeof address->sun_path - sizeof SOCKET_NAME + 1];
  struct timeval patience = {.tv_sec = SILENT_SECONDS};
  struct stat found;
  int length = runtime && *runtime == '/'
                   ? snprintf(directory, sizeof directory, "%s/keysign", runtime)
                   : snprintf(directory, sizeof directory, "%s/keysign-%lu",
                              temporary && *temporary == '/' ? temporary : "/tmp", (unsigned long)geteuid());
  if (length < 0 || (size_t)length >= sizeof directory) return 0;
  if (lstat(directory, &found) < 0 && (errno != ENOENT || mkdir(directory, 0700) < 0 || lstat(directory, &found) < 0))
    return 0;
  if (!S_ISDIR(found.st_mode) || found.st_uid != geteuid() || (found.st_mode & 077)) return 0;
  strcat(strcpy(path, directory), SOCKET_NAME);
  if ((agent = socket(AF_UNIX, SOCK_STREAM, 0)) < 0) return 0;
  setsockopt(agent, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  setsockopt(agent, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
  if (connect(agent, (struct sockaddr *)address, sizeof *address) == 0) return is_own_peer();
  if (errno == EAGAIN) unlink(path);
  else if (errno == ENOENT || errno == ECONNREFUSED) start_agent_in_burst(directory);
  return 0;
}

static int send_frame(char type, const struct buffer *body) {
  size_t n = body->length;
  char header[HEADER] = {type, (char)(n >> 24), (char)(n >> 16), (char)(n >> 8), (char)n};
  /* In one piece, so that the agent is woken once. */
  ssize_t count = writev(agent, (struct iovec[]){{header, HEADER}, {body->data, n}}, 2);
  if (count < 0 && !should_retry(agent)) return 0;
  size_t sent = count < 0 ? 0 : (size_t)count, of_header = sent < HEADER ? sent : HEADER, of_body = sent - of_header;
  return write_all(agent, header + of_header, HEADER - of_header) && write_all(agent, body->data + of_body, n - of_body);
}

static size_t length_in(const char *header) {
  const uint8_t *b = (const uint8_t *)header;
  return (size_t)b[1] << 24 | (size_t)b[2] << 16 | (size_t)b[3] << 8 | b[4];
}

static int receive(size_t length) {
  frame.length = 0;
  for (reserve(&frame, length); frame.length < length;) {
    ssize_t count = read(agent, frame.data + frame.length, length - frame.length);
    if (count > 0) frame.length += (size_t)count;
    else if (count == 0 || !should_retry(agent)) return 0;
  }
  return 1;
}

/* The frame's type, with its body in `frame`; 0 if no whole one came. */
static char receive_frame(void) {
  if (!receive(HEADER)) return 0;
  char type = frame.data[0];
  size_t length = length_in(frame.data);
  return length <= FRAME_LIMIT && receive(length) ? type : 0;
}

static unsigned long long limit_on(int resource) {
  struct rlimit limit;
  return getrlimit(resource, &limit) == 0 ? limit.rlim_cur : RLIM_INFINITY;
}

/* The agent takes this caller's umask, and serves the call only if it has limits as high and the same groups. */
static int add_conditions(void) {
  static gid_t groups[MAX_GROUPS];
  char text[192];
  int count = getgroups(MAX_GROUPS, groups);
  mode_t mask = umask(0);
  umask(mask);
  snprintf(text, sizeof text, "=%u %llu %llu %llu %llu %llu %llu %d %lu", (unsigned)mask, limit_on(RLIMIT_FSIZE),
           limit_on(RLIMIT_CPU), limit_on(RLIMIT_AS), limit_on(RLIMIT_DATA), limit_on(RLIMIT_NOFILE),
           limit_on(RLIMIT_NPROC), -getpriority(PRIO_PROCESS, 0), (unsigned long)getegid());
  add_field(text);
  for (int i = 0; i < count; i++) {
    call.data[call.length - 1] = ' ';
    add_number(groups[i]);
  }
  return count >= 0;
}

static int send_call(int count, int has_terminal) {
  char directory[PATH_MAX], mounts[64] = "";
  struct stat here;
  if (!getcwd(directory, sizeof directory) || stat(".", &here) < 0) return 0;
  if (readlink("/proc/self/ns/mnt", mounts, sizeof mounts - 1) < 0) mounts[0] = '\0';
  add_field(directory);
  add_number(here.st_ino);
  add_field(mounts);
  add_number(has_terminal ? (unsigned long long)getpid() : 0);
  add_number((unsigned long long)count - 1);
  for (int i = 1; i < count; i++) add_field(arguments[i]);
  if (!add_conditions()) return 0;
  for (char **entry = environ; *entry; entry++) add_field(*entry);
  return send_frame('C', &call);
}

static int send_input(void) {
  while (!input_ended && input.length <= INPUT_LIMIT) input.length += read_input(reserve(&input, 65536), 65536);
  return input_ended && send_frame('I', &input);
}

/* The exit code, then each write as a frame whose type is the descriptor. Nothing is written unless all of it is sound. */
static void relay_result(void) {
  size_t at = 1;
  while (at + HEADER <= frame.length && (frame.data[at] == STDOUT_FILENO || frame.data[at] == STDERR_FILENO))
    at += HEADER + length_in(frame.data + at);
  if (at != frame.length) return;
  for (at = 1; at < frame.length; at += HEADER + length_in(frame.data + at))
    if (!write_all(frame.data[at], frame.data + at + HEADER, length_in(frame.data + at))) exit(FAILURE);
  exit((uint8_t)frame.data[0]);
}

/* Only calls of the kind that git makes go to the agent, and none whose stderr is a terminal. */
static int is_for_agent(int count) {
  for (int fd = 0; fd <= STDERR_FILENO; fd++)
    if (fcntl(fd, F_GETFD) < 0) return 0;
  return count > 2 && arguments[1][0] == '-' && !isatty(STDERR_FILENO);
}

int main(int count, char **words) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (count < 1) return FAILURE;
  arguments = words;
  if (!is_for_agent(count) || !connect_agent(&address)) run_directly();
  signal(SIGPIPE, SIG_IGN);
  int terminal = open("/dev/tty", O_WRONLY | O_CLOEXEC);
  for (int going = send_call(count, terminal >= 0); going;) {
    char type = receive_frame();
    if (type == 'R') relay_result();
    if (type == 'T') write_all(terminal, frame.data, frame.length);
    going = type == 'I' ? send_input() : type == 'T' || type == 'H';
  }
  if (timed_out) unlink(address.sun_path);
  run_directly();
}
