#include "lib/system/child.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <string>

#include "lib/system/process.h"

namespace weft {
namespace {

constexpr int kWorkDone = SIGUSR1;  // Its value is the exit status.
constexpr Duration kExitPatience = std::chrono::seconds(1);

// NOLINTBEGIN(concurrency-mt-unsafe): there is one thread.
[[noreturn]] void be_the_child(pid_t parent, const std::function<int()>& work) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != parent) _exit(EXIT_FAILURE);
  // A service manager says which process its sockets and its watchdog are meant for.
  for (const char* variable : {"LISTEN_PID", "WATCHDOG_PID"}) {
    const char* meant = getenv(variable);
    if (meant != nullptr && meant == std::to_string(parent))
      setenv(variable, std::to_string(getpid()).c_str(), 1);
  }
  const int status = work();
  close_standard_streams();
  sigqueue(parent, kWorkDone, {.sival_int = status});
  std::exit(status);
}
// NOLINTEND(concurrency-mt-unsafe)

int end_likewise(int wait_status) {
  if (!WIFSIGNALED(wait_status)) return WEXITSTATUS(wait_status);
  const int number = WTERMSIG(wait_status);
  prctl(PR_SET_DUMPABLE, 0);  // The child's core is the one to look at.
  (void)std::signal(number, SIG_DFL);
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  (void)raise(number);
  return EXIT_FAILURE;
}

}  // namespace

int run_in_child(const std::function<int()>& work, std::initializer_list<int> passed_on) {
  (void)std::signal(SIGCHLD, SIG_DFL);
  sigset_t awaited;
  sigset_t before;
  sigemptyset(&awaited);
  for (const int number : {SIGCHLD, kWorkDone}) sigaddset(&awaited, number);
  for (const int number : passed_on) sigaddset(&awaited, number);
  pthread_sigmask(SIG_BLOCK, &awaited, &before);
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child <= 0) pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (child < 0) return work();
  if (child == 0) be_the_child(parent, work);

  for (int status = 0;;) {
    siginfo_t heard{};
    const int number = sigwaitinfo(&awaited, &heard);
    const bool done = number == kWorkDone && heard.si_pid == child;
    if (done) wait_until_gone(child, kExitPatience);
    if (waitpid(child, &status, WNOHANG) == child) return end_likewise(status);
    if (done) return heard.si_value.sival_int;
    if (number > 0 && number != SIGCHLD && number != kWorkDone) kill(child, number);
  }
}

void close_standard_streams() {
  (void)std::fflush(nullptr);
  const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) dup2(nothing, stream);
  if (nothing > STDERR_FILENO) close(nothing);
}

}  // namespace weft
