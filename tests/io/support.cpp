#include "tests/io/support.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <filesystem>

#include "lib/base/random.h"
#include "lib/io/uri.h"

namespace weft {

Scratch::Scratch(const std::string& parent)
    : folder_(std::filesystem::path(parent) / "weft-XXXXXX") {
  WEFT_CHECK(mkdtemp(folder_.data()) != nullptr);
}

Scratch::~Scratch() { std::filesystem::remove_all(folder_); }

std::string Scratch::file(const std::string& name, u64 size) const {
  const Fd fd(open(path(name).c_str(), O_CREAT | O_WRONLY | O_CLOEXEC, 0600));
  WEFT_CHECK(ftruncate(fd.get(), static_cast<off_t>(size)) == 0);
  return path(name);
}

Child::Child(std::vector<std::string> arguments) {
  std::vector<char*> pointers;
  pointers.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  pid_ = fork();
  WEFT_CHECK(pid_ >= 0);
  if (pid_ != 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  execvp(pointers[0], pointers.data());
  _exit(127);
}

Child::~Child() {
  if (pid_ == 0) return;
  signal(SIGKILL);
  wait();
}

void Child::signal(int number) const { WEFT_CHECK(pid_ > 0 && kill(pid_, number) == 0); }

int Child::wait() {
  int status = 0;
  while (waitpid(pid_, &status, 0) < 0) WEFT_CHECK(errno == EINTR);
  pid_ = 0;
  return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

void await_socket(const std::string& path) {
  const SocketAddress address = *unix_address(path);
  for (int tries = 0;; ++tries) {
    const Fd probe(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (connect(probe.get(), address.get(), address.length) == 0) return;
    WEFT_CHECK(tries < 3000);
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

Buffer noise(size_t size, u64 seed) {
  Buffer buffer(size);
  Random random(seed);
  for (size_t at = 0; at < size; at += sizeof(u64)) {
    const u64 word = random.next();
    std::memcpy(buffer.data() + at, &word, std::min(sizeof word, size - at));
  }
  return buffer;
}

bool same(ConstBytes one, ConstBytes other) {
  return one.size() == other.size() && std::memcmp(one.data(), other.data(), one.size()) == 0;
}

}  // namespace weft
