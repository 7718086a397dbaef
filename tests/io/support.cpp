#include "tests/io/support.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>

#include "lib/base/random.h"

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

void Child::freeze() const {
  signal(SIGSTOP);
  int status = 0;
  while (waitpid(pid_, &status, WUNTRACED) < 0) WEFT_CHECK(errno == EINTR);
}

int Child::wait() {
  int status = 0;
  while (waitpid(pid_, &status, 0) < 0) WEFT_CHECK(errno == EINTR);
  pid_ = 0;
  return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

void await_file(const std::string& path) {
  for (int tries = 0; !std::filesystem::exists(path); ++tries) {
    WEFT_CHECK(tries < 6000);
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

void make_certificates(const std::string& folder) {
  constexpr const char* kScript = R"(
    set -e; mkdir "$1"; cd "$1"
    issue() {
      name=$1; printf "cn = $name\n$2\n" > info; shift 2
      certtool -p --key-type ecdsa --outfile "$name-key.pem"
      certtool "$@" --load-privkey "$name-key.pem" --template info --outfile "$name-cert.pem"
    } > /dev/null 2>&1
    signed='-c --load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem'
    issue ca 'ca\ncert_signing_key\ncrl_signing_key' -s
    issue client 'tls_www_client\nsigning_key' $signed
    issue server 'tls_www_server\nsigning_key\ndns_name = localhost\nip_address = 127.0.0.1' $signed
  )";
  WEFT_CHECK(run_program({"sh", "-c", kScript, "sh", folder}) == 0);
}

void write_file(const std::string& path, std::string_view text) { std::ofstream(path) << text; }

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
