// A client's connection: bytes in and out, in the clear or not.
#pragma once

#include <sys/uio.h>

#include "lib/runtime/fd.h"
#include "lib/runtime/ring.h"

namespace weft::nbd {

// One coroutine may receive while another sends.
class ByteStream {
 public:
  ByteStream() = default;
  ByteStream(const ByteStream&) = delete;
  ByteStream& operator=(const ByteStream&) = delete;
  virtual ~ByteStream() = default;

  // At least one byte; none if the stream has ended or failed.
  virtual Task<size_t> receive(Bytes into) = 0;
  // False unless all of it was sent.
  virtual Task<bool> send(std::span<const iovec> parts) = 0;
};

class Socket final : public ByteStream {
 public:
  explicit Socket(Fd fd);

  Task<size_t> receive(Bytes into) override;
  Task<bool> send(std::span<const iovec> parts) override;

  // Wait for `events` of poll(2), on behalf of the receiver or the sender. False once stopped.
  Task<bool> receiver_wait(short events) { return wait(receiving_, events); }
  Task<bool> sender_wait(short events) { return wait(sending_, events); }

  // From now on nothing is received, and a send fails rather than wait.
  void stop();
  [[nodiscard]] bool stopped() const { return receiving_.cancelled(); }
  // Lets the client know at once that nothing more will be sent.
  void hang_up() const;
  // Whether the client has closed it. All that it sent can then be received without waiting.
  [[nodiscard]] bool closed_by_client() const;

  [[nodiscard]] int fd() const { return fd_.get(); }
  [[nodiscard]] std::string peer() const;

 private:
  Task<bool> wait(RingRequest& request, short events) const;
  Task<size_t> receive_bulk(Bytes into);

  Fd fd_;  // It does not block.
  bool local_ = false;
  RingRequest receiving_;
  RingRequest sending_;
};

}  // namespace weft::nbd
