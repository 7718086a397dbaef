// What the tests of real I/O share.
#pragma once

#include <gtest/gtest.h>
#include <sys/types.h>

#include <string>
#include <vector>

#include "lib/runtime/buffer.h"
#include "lib/runtime/ring.h"

namespace weft {

// A folder that is removed with all it holds.
class Scratch {
 public:
  explicit Scratch(const std::string& parent = testing::TempDir());
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch();

  [[nodiscard]] std::string path(const std::string& name) const { return folder_ + "/" + name; }
  // Makes a sparse file, and returns its path.
  [[nodiscard]] std::string file(const std::string& name, u64 size) const;

 private:
  std::string folder_;
};

// A program that is killed when this object goes.
class Child {
 public:
  explicit Child(std::vector<std::string> arguments);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  void signal(int number) const;
  // Returns once it has stopped.
  void freeze() const;
  // Its exit code, or -1 if a signal ended it.
  int wait();

 private:
  pid_t pid_ = 0;
};

inline int run_program(std::vector<std::string> arguments) {
  return Child(std::move(arguments)).wait();
}

// Servers write their pid file once they listen.
void await_file(const std::string& path);

// Makes `folder` with an authority, and what it signed for a client and for a server at localhost.
void make_certificates(const std::string& folder);
void write_file(const std::string& path, std::string_view text);

Buffer noise(size_t size, u64 seed);
bool same(ConstBytes one, ConstBytes other);

// Whether a Status or Result failed with `code`, and with `words` in its message.
template <typename Outcome>
testing::AssertionResult fails(const Outcome& outcome, Errc code, std::string_view words = "") {
  if (outcome.ok()) return testing::AssertionFailure() << "it succeeded";
  const Error& error = outcome.error();
  if (error.code == code && error.message.find(words) != std::string::npos) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << static_cast<int>(error.code) << ": " << error.message;
}

template <typename Outcome>
testing::AssertionResult works(const Outcome& outcome) {
  if (outcome.ok()) return testing::AssertionSuccess();
  return testing::AssertionFailure() << outcome.error().message;
}

class RingTest : public testing::Test {
 protected:
  template <typename T>
  T run(Task<T> task) {
    return ring->run(std::move(task));
  }

  std::unique_ptr<Ring> ring = *Ring::create();
  Scratch scratch;
};

}  // namespace weft
