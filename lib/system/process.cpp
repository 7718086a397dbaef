#include "lib/system/process.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <thread>

#include "lib/base/text.h"
#include "lib/runtime/fd.h"

namespace weft {
namespace {

// What a service manager says to this process is not meant for its children.
bool is_inherited(std::string_view variable) {
  return !variable.starts_with("NOTIFY_SOCKET=") && !variable.starts_with("WATCHDOG_") &&
         !variable.starts_with("JOURNAL_STREAM=");
}

std::vector<char*> pointers_to(const std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (const std::string& word : words) pointers.push_back(const_cast<char*>(word.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

std::vector<std::string> with_inherited(std::vector<std::string> variables) {
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    const auto same_name = [&](const std::string& other) {
      return other.starts_with(variable.substr(0, variable.find('=') + 1));
    };
    if (is_inherited(variable) && std::ranges::none_of(variables, same_name)) {
      variables.emplace_back(variable);
    }
  }
  return variables;
}

std::string last_line(const Fd& output) {
  std::array<char, 512> tail{};
  const off_t start = std::max<off_t>(lseek(output.get(), 0, SEEK_END) - std::ssize(tail), 0);
  const ssize_t count = pread(output.get(), tail.data(), tail.size(), start);
  const std::string_view text =
      trim({tail.data(), static_cast<size_t>(std::max<ssize_t>(count, 0))});
  return std::string(text.substr(text.rfind('\n') + 1));
}

}  // namespace

// posix_spawn() shares this process's memory until the exec, so direct I/O may be in flight.
Result<pid_t> spawn(const std::vector<std::string>& arguments, int output,
                    const std::vector<std::string>& variables, int input) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
  if (input >= 0) {
    posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  } else {
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  }
  posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

  const std::vector<std::string> environment = with_inherited(variables);
  pid_t pid = 0;
  const int error = posix_spawnp(&pid, arguments[0].c_str(), &actions, &attributes,
                                 pointers_to(arguments).data(), pointers_to(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return errno_error(error, "cannot run " + arguments[0]);
  return pid;
}

bool wait_until_gone(pid_t pid, std::optional<Duration> patience) {
  const Fd process(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
  if (!process) return true;
  pollfd watched{.fd = process.get(), .events = POLLIN, .revents = 0};
  const int milliseconds =
      patience ? static_cast<int>(*patience / std::chrono::milliseconds(1)) : -1;
  return TEMP_FAILURE_RETRY(poll(&watched, 1, milliseconds)) > 0;
}

ChildExit reap(pid_t pid, const std::string& program) {
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0) {
    return {errno_error(errno, "cannot wait for " + program)};
  }
  if (WIFSIGNALED(status)) {
    return {fail(Errc::kRefused, "{} was killed by signal {}", program, WTERMSIG(status)), true};
  }
  if (WEXITSTATUS(status) == 0) return {};
  return {fail(Errc::kRefused, "{} exited with status {}", program, WEXITSTATUS(status))};
}

Status run_program(const std::vector<std::string>& arguments, std::optional<Duration> patience,
                   const std::vector<std::string>& variables, std::string_view input) {
  const Fd output(memfd_create("output", MFD_CLOEXEC));
  if (!output) return errno_error(errno, "cannot run " + arguments[0]);
  const Fd given(input.empty() ? -1 : memfd_create("input", MFD_CLOEXEC));
  if (!input.empty() && pwrite(given.get(), input.data(), input.size(), 0) != std::ssize(input))
    return errno_error(errno, "cannot run " + arguments[0]);
  const Result<pid_t> pid = spawn(arguments, output.get(), variables, given.get());
  WEFT_TRY(pid);
  const bool late = patience && !wait_until_gone(*pid, patience);
  if (late) kill(-*pid, SIGKILL);
  const Status ended = reap(*pid, arguments[0]).status;
  if (ended) return {};
  if (late) {
    return fail(Errc::kRefused, "{} was killed after {}", arguments[0],
                format_seconds(std::chrono::duration<double>(*patience).count()));
  }
  const std::string said = last_line(output);
  return Error{ended.error().code, ended.error().message + (said.empty() ? "" : ": " + said)};
}

bool wait_until(Duration patience, const std::function<bool()>& done) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (!done()) {
    if (std::chrono::steady_clock::now() >= deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(25));
  }
  return true;
}

}  // namespace weft
