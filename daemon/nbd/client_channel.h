// A client's connection, read ahead so that one receive brings many requests.
#pragma once

#include "daemon/nbd/socket.h"
#include "daemon/nbd/tls.h"
#include "lib/runtime/buffer.h"

namespace weft::nbd {

// What returns bool is false if the stream ended or failed first.
class ClientChannel {
 public:
  static constexpr size_t kBufferSize = 32 * kKiB;

  explicit ClientChannel(Fd fd) : socket_(std::move(fd)) {}

  // Makes at least `size` bytes, of at most kBufferSize, available.
  Task<bool> fill(size_t size);
  [[nodiscard]] size_t available() const { return end_ - begin_; }
  // Of those available. They stay valid until the next fill, read or skip.
  ConstBytes take(size_t size);

  // Makes all that the client sent available, and returns it. Call it once the client has closed
  // the socket, so that it takes no more memory than the kernel held for it.
  Task<ConstBytes> fill_to_end();

  // A long payload goes straight to its place.
  Task<bool> read(Bytes into);
  Task<bool> skip(u64 size);
  Task<bool> send(std::span<const iovec> parts) { return stream().send(parts); }

  Task<Status> start_tls(TlsPtr tls);
  [[nodiscard]] bool encrypted() const { return encrypted_ != nullptr; }

  Socket& socket() { return socket_; }

 private:
  ByteStream& stream() { return encrypted() ? *encrypted_ : socket_; }

  Socket socket_;
  std::unique_ptr<ByteStream> encrypted_;
  Buffer buffer_{kBufferSize};
  size_t begin_ = 0;
  size_t end_ = 0;
};

}  // namespace weft::nbd
