// Replies: their encoding, and the queue in which those of one turn gather for one send.
#pragma once

#include <array>
#include <vector>

#include "daemon/nbd/client_channel.h"
#include "daemon/nbd/memory_quota.h"
#include "daemon/nbd/protocol.h"

namespace weft::nbd {

// A header, then `size` bytes of `payload`. Either may be empty.
struct NbdReply {
  void simple(const NbdCommand& command, u32 error);
  void error_chunk(const NbdCommand& command, u32 error);
  // The header for `length` bytes at `offset`, which may be more than this reply carries.
  void data_chunk(const NbdCommand& command, ArrayOffset offset, u64 length, bool done);
  void status_chunk(const NbdCommand& command);

  Reservation reservation;
  Buffer payload{};
  size_t size = 0;
  std::array<u8, 28> header{};
  size_t header_size = 0;
};

class ReplyQueue {
 public:
  explicit ReplyQueue(ClientChannel& channel) : channel_(&channel) {}

  void add(NbdReply reply);
  // Sends until close(), and then what is left.
  Task<> run();
  void close();

  // Ends the connection. Replies are dropped from then on.
  void hang_up();
  [[nodiscard]] bool broken() const { return broken_; }

 private:
  ClientChannel* channel_;
  std::vector<NbdReply> waiting_;
  Signal wanted_;
  bool closed_ = false;
  bool broken_ = false;
};

}  // namespace weft::nbd
