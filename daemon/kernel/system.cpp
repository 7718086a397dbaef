#include "daemon/kernel/system.h"

#include <fcntl.h>
#include <glob.h>
#include <spawn.h>
#include <sys/wait.h>

#include <array>
#include <charconv>
#include <climits>
#include <thread>

#include "lib/base/text.h"

namespace weft::kernel {
namespace {

std::string read_to_end(const Fd& file) {
  std::string text;
  std::array<char, 4096> chunk{};
  for (ssize_t count = 0; (count = read(file.get(), chunk.data(), chunk.size())) != 0;) {
    if (count < 0 && errno != EINTR) break;
    if (count > 0) text.append(chunk.data(), count);
  }
  if (text.ends_with('\n')) text.pop_back();
  return text;
}

// Not by $PATH: after su it may lack /sbin, and the daemon should not run what it happens to name.
std::string find_program(const std::string& name) {
  for (const char* folder : {"/usr/sbin/", "/sbin/", "/usr/bin/", "/bin/"}) {
    if (access((folder + name).c_str(), X_OK) == 0) return folder + name;
  }
  return {};
}

}  // namespace

std::string read_text(const std::string& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  return file ? read_to_end(file) : std::string();
}

bool write_attribute(const std::string& path, std::string_view value) {
  const Fd file(open(path.c_str(), O_WRONLY | O_CLOEXEC));
  return file && write(file.get(), value.data(), value.size()) == std::ssize(value);
}

std::string link_target(const std::string& path) {
  std::array<char, PATH_MAX> target{};
  const ssize_t length = readlink(path.c_str(), target.data(), target.size());
  return length > 0 ? std::string(target.data(), length) : std::string();
}

std::vector<std::string> paths_matching(const std::string& pattern) {
  glob_t found{};
  std::vector<std::string> paths;
  if (glob(pattern.c_str(), 0, nullptr, &found) == 0) {
    paths.assign(found.gl_pathv, found.gl_pathv + found.gl_pathc);
  }
  globfree(&found);
  return paths;
}

std::vector<u32> numbers_after(const std::string& prefix) {
  std::vector<u32> numbers;
  for (const std::string& path : paths_matching(prefix + "[0-9]*")) {
    numbers.push_back(number_in(path.substr(prefix.size())).value_or(0));
  }
  return numbers;
}

std::string last_part(const std::string& path) { return path.substr(path.rfind('/') + 1); }

std::vector<std::string> split(std::string_view text, char separator) {
  std::vector<std::string> parts;
  for (size_t begin = 0; begin < text.size();) {
    const size_t end = std::min(text.find(separator, begin), text.size());
    parts.emplace_back(text.substr(begin, end - begin));
    begin = end + 1;
  }
  return parts;
}

std::optional<u64> number_in(std::string_view text, int base) {
  u64 number = 0;
  if (std::from_chars(text.begin(), text.end(), number, base).ec != std::errc()) return {};
  return number;
}

std::string own_status(std::string_view key) {
  for (const std::string& line : split(read_text("/proc/self/status"), '\n')) {
    const size_t colon = line.find(':');
    if (line.substr(0, colon) == key) return std::string(trim(line.substr(colon + 1)));
  }
  return {};
}

bool has_capability(int capability) {
  return (number_in(own_status("CapEff"), 16).value_or(0) >> capability & 1) != 0;
}

std::string output_of(std::vector<std::string> command) {
  const std::string program = find_program(command.front());
  if (program.empty()) return command.front() + " is not installed";
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return errno_error(errno, "pipe").message;
  const Fd output(ends[0]);
  Fd childs_output(ends[1]);

  std::vector<char*> arguments(command.size() + 1);
  for (size_t i = 0; i < command.size(); ++i) arguments[i] = command[i].data();
  // Empty, or a child could speak to systemd in the daemon's name.
  std::array<char*, 1> environment{};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
  pid_t child = 0;
  const int error =
      posix_spawn(&child, program.c_str(), &actions, nullptr, arguments.data(), environment.data());
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return errno_error(error, program).message;

  childs_output.reset();
  std::string text = read_to_end(output);
  while (waitpid(child, nullptr, 0) < 0 && errno == EINTR) {
  }
  return text;
}

Error missing_driver(std::string_view module, const std::string& complaint) {
  return fail(Errc::kUnsupported,
              "cannot load the kernel module {0} ({1}); run `modprobe {0}`, or boot a kernel that "
              "has it",
              module, complaint.empty() ? "no reason given" : split(complaint, '\n').front());
}

bool wait_until(Duration patience, const std::function<bool()>& done) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (!done()) {
    if (std::chrono::steady_clock::now() >= deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(25));
  }
  return true;
}

}  // namespace weft::kernel
