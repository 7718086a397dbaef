#include "daemon/nbd/reply_queue.h"

namespace weft::nbd {
namespace {

// A send ends after this much, so that memory is returned while the rest of a batch goes out.
constexpr size_t kBytesPerSend = 512 * kKiB;

template <typename... Numbers>
void set_header(NbdReply& reply, Numbers... fields) {
  static_assert((sizeof fields + ...) <= sizeof reply.header);
  reply.header_size =
      static_cast<size_t>(store(reply.header.data(), fields...) - reply.header.data());
}

// The chunk holds `fields`, and then `length` bytes.
template <typename... Numbers>
void set_chunk(NbdReply& reply, const NbdCommand& command, u16 flags, u16 type, u64 length,
               Numbers... fields) {
  set_header(reply, kChunkMagic, flags, type, command.cookie,
             static_cast<u32>((sizeof fields + ...) + length), fields...);
}

}  // namespace

void NbdReply::simple(const NbdCommand& command, u32 error) {
  set_header(*this, kSimpleReplyMagic, error, command.cookie);
}

void NbdReply::error_chunk(const NbdCommand& command, u32 error) {
  constexpr u16 kMessageLength = 0;
  set_chunk(*this, command, kChunkDone, kChunkError, 0, error, kMessageLength);
}

void NbdReply::data_chunk(const NbdCommand& command, ArrayOffset offset, u64 length, bool done) {
  set_chunk(*this, command, done ? kChunkDone : 0, kChunkData, length, offset.value);
}

void NbdReply::status_chunk(const NbdCommand& command) {
  set_chunk(*this, command, kChunkDone, kChunkBlockStatus, size, kAllocationContextId);
}

void ReplyQueue::add(NbdReply reply) {
  if (broken_) return;
  waiting_.push_back(std::move(reply));
  wanted_.notify_one();
}

Task<> ReplyQueue::run() {
  std::vector<NbdReply> batch;
  std::vector<iovec> parts;
  while (!closed_ || !waiting_.empty()) {
    if (waiting_.empty()) co_await wanted_.wait();
    batch.swap(waiting_);
    for (size_t next = 0; next < batch.size() && !broken_;) {
      size_t end = next;
      parts.clear();
      for (size_t bytes = 0; end < batch.size() && bytes < kBytesPerSend; ++end) {
        NbdReply& reply = batch[end];
        parts.push_back({reply.header.data(), reply.header_size});
        if (reply.size != 0) parts.push_back({reply.payload.data(), reply.size});
        bytes += reply.size;
      }
      const bool sent = co_await channel_->send(parts);
      if (!sent) hang_up();
      for (; next < end; ++next) batch[next] = NbdReply();
    }
    batch.clear();
  }
}

void ReplyQueue::close() {
  closed_ = true;
  wanted_.notify_one();
}

void ReplyQueue::hang_up() {
  broken_ = true;
  channel_->socket().hang_up();
}

}  // namespace weft::nbd
