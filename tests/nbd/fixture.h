// A server on a thread of its own, and two kinds of client for it.
#pragma once

#include <future>

#include "daemon/nbd/server.h"
#include "lib/io/nbd_client.h"
#include "tests/io/support.h"
#include "tests/nbd/memory_device.h"
#include "tests/nbd/wire.h"

namespace weft::nbd {

inline constexpr u64 kSize = 40 * kMiB;

// Speaks the protocol by hand, with simple replies.
class RawClient {
 public:
  static constexpr u32 kClosed = ~0U;

  explicit RawClient(const std::string& path);

  void send(std::string_view bytes) const;
  // Fewer only if the server hung up.
  [[nodiscard]] std::string receive(size_t size) const;
  [[nodiscard]] bool closed() const { return receive(1).empty(); }

  void greet(u32 flags = kFixedNewstyle | kNoZeroes) const;
  // Sends an option, and returns the type of its last reply, or kClosed.
  [[nodiscard]] u32 ask(u32 number, const std::string& data = "") const;
  // The error in the next reply, or kClosed.
  [[nodiscard]] u32 reply(u64 cookie = 7) const;
  [[nodiscard]] u32 call(std::string_view bytes) const {
    send(bytes);
    return reply();
  }

  Fd fd;
};

class NbdTest : public testing::Test {
 protected:
  void start(NbdOptions options = {.name = "tank"}, TlsPtr tls = nullptr);
  void begin_stop();
  void TearDown() override;

  // Runs `function` on the server's thread, which owns `device` and `server`.
  template <typename Function>
  auto on_server(Function function) {
    auto task = std::make_shared<std::packaged_task<decltype(function())()>>(std::move(function));
    auto result = task->get_future();
    ring_->send([task] { (*task)(); });
    return result.get();
  }
  // Waits for something that must come true on the server's thread.
  void await(const std::function<bool()>& condition);
  void await_stop();

  [[nodiscard]] NbdHandle connect(bool structured = true) const;
  [[nodiscard]] RawClient transmitting() const;

  Scratch scratch;
  std::string path = scratch.path("socket");
  std::string uri = "nbd+unix:///tank?socket=" + path;
  std::string tcp_address;
  MemoryDevice device{kSize};
  NbdServer* server = nullptr;

 private:
  Task<> serve_until_stopped();

  Ring* ring_ = nullptr;
  std::thread thread_;
  bool stopping_ = false;
  bool stopped_ = false;
  bool leaving_ = false;
  Signal changed_;
  std::promise<void> leave_;  // The ring outlives the last call to its send().
};

}  // namespace weft::nbd
