// One coroutine reads requests and reservations memory for them; each then runs as a task of its
// own, and another coroutine sends the replies. Reads and writes move in pieces that fit their
// reservations, and are answered when the last piece ends.
#include "daemon/nbd/transmission.h"

#include <algorithm>

#include "daemon/nbd/reply_queue.h"

namespace weft::nbd {
namespace {

constexpr size_t kExtentSize = 8;

u32 wire_error(const Error& error) {
  switch (error.code) {
    case Errc::kInvalid:
      return kErrInvalid;
    case Errc::kPermission:
      return kErrPermission;
    case Errc::kNoSpace:
      return kErrNoSpace;
    case Errc::kShutdown:
      return kErrShutdown;
    default:
      return kErrIo;
  }
}

u32 wire_error(const Status& status) { return status ? 0 : wire_error(status.error()); }

u16 allowed_flags(u16 type, Agreement agreement) {
  if (type == kCmdRead && agreement.structured) return kFua | kDontFragment;
  if (type == kCmdWriteZeroes) return kFua | kNoHole | kFastZero;
  return type == kCmdBlockStatus ? kFua | kOneExtent : kFua;
}

// The one gate for what a client asks: 0, or the error to answer with.
u32 judge(const NbdCommand& command, const BlockDevice& device, Agreement agreement) {
  const u16 type = command.type;
  const u64 offset = command.offset.value;
  if (type > kCmdBlockStatus || (command.flags & ~allowed_flags(type, agreement)) != 0) {
    return kErrInvalid;
  }
  if (type == kCmdFlush) return offset == 0 && command.length == 0 ? 0 : kErrInvalid;
  if (type == kCmdBlockStatus && !agreement.allocation) return kErrInvalid;
  const bool writes = type == kCmdWrite || type == kCmdWriteZeroes;
  if ((writes || type == kCmdTrim) && device.read_only()) return kErrPermission;
  if ((type == kCmdRead || type == kCmdWrite) && command.length > kLargestPayload) {
    return kErrInvalid;
  }
  if (const u64 size = device.size(); offset > size || command.length > size - offset) {
    return writes ? kErrNoSpace : kErrInvalid;
  }
  return command.length == 0 || (offset | command.length) % kSectorSize != 0 ? kErrInvalid : 0;
}

NbdCommand parse_command(const u8* header) {
  return {.flags = load<u16>(header + 4),
          .type = load<u16>(header + 6),
          .cookie = load<u64>(header + 8),
          .offset = ArrayOffset(load<u64>(header + 16)),
          .length = load<u32>(header + 24)};
}

// Whether the requests from `at` on lead to NBD_CMD_DISC.
bool ends_with_disconnect(ConstBytes stream, u64 at) {
  while (at + kRequestSize <= stream.size() && load<u32>(&stream[at]) == kRequestMagic) {
    const NbdCommand command = parse_command(&stream[at]);
    if (command.type == kCmdDisconnect) return true;
    at += kRequestSize + (command.type == kCmdWrite ? command.length : 0);
  }
  return false;
}

// A read or write whose pieces are under way.
struct Transfer {
  explicit Transfer(const NbdCommand& asked) : command(asked), left(asked.length) {}

  // Returns whether that was the last piece.
  bool finish(u64 size, const Status& status) {
    if (error == 0) error = wire_error(status);
    left -= size;
    return left == 0;
  }

  NbdCommand command;
  u64 left;
  u32 error = 0;
};

using TransferPtr = std::shared_ptr<Transfer>;

class Transmission {
 public:
  Transmission(Export& served, ClientChannel& channel, Agreement agreement)
      : export_(&served),
        device_(served.device),
        channel_(&channel),
        agreement_(agreement),
        client_(served.order.new_client()),
        quota_(served.pool),
        replies_(channel) {}

  Task<> run();

 private:
  // These run on the reading coroutine, and are false if the connection cannot go on.
  Task<bool> take_request();
  Task<bool> refuse(NbdCommand command, u32 error);
  Task<bool> start_read(NbdCommand command);
  Task<bool> start_write(NbdCommand command);
  Task<bool> stream_read(NbdCommand command);
  Task<NbdReply> lease_piece(ArrayOffset offset, ArrayOffset end);
  [[nodiscard]] bool may_be_abandoned() const;
  Task<> learn_how_it_ends(u64 payload_left);

  // These run beside it.
  Task<> read_piece(TransferPtr transfer, ArrayOffset offset, NbdReply piece);
  Task<> write_piece(TransferPtr transfer, ArrayOffset offset, NbdReply piece);
  Task<> run_command(NbdCommand command, Reservation reservation);
  Task<> block_status(NbdCommand command, Reservation reservation);

  void answer(const NbdCommand& command, u32 error, Reservation reservation);
  void send_data(const NbdCommand& command, ArrayOffset offset, u64 length, bool done,
                 NbdReply reply);
  [[nodiscard]] bool wants_data() const { return !replies_.broken() && !stopped(); }
  [[nodiscard]] bool stopped() const { return channel_->socket().stopped(); }

  Export* export_;
  BlockDevice* device_;
  ClientChannel* channel_;
  Agreement agreement_;
  WriteOrder::Client client_;
  bool end_known_ = false;
  MemoryQuota quota_;
  ReplyQueue replies_;
  Group running_;
};

Task<> Transmission::run() {
  Group sender;
  sender.spawn(replies_.run());
  for (bool more = true; more && !stopped();) more = co_await take_request();
  co_await running_.join();
  replies_.close();
  co_await sender.join();
}

Task<bool> Transmission::take_request() {
  if (channel_->available() < kRequestSize) {
    const bool filled = co_await channel_->fill(kRequestSize);
    if (!filled) co_return false;
  }
  const u8* header = channel_->take(kRequestSize).data();
  const NbdCommand command = parse_command(header);
  if (load<u32>(header) != kRequestMagic || command.type == kCmdDisconnect) co_return false;
  const u32 error = judge(command, *device_, agreement_);
  if (error != 0) co_return co_await refuse(command, error);
  if (command.type == kCmdRead) co_return co_await start_read(command);
  if (command.type == kCmdWrite) co_return co_await start_write(command);
  Reservation reservation = co_await quota_.take(command.type == kCmdCache ? command.length : 0);
  const bool zeroes = command.type == kCmdTrim || command.type == kCmdWriteZeroes;
  if (zeroes && may_be_abandoned()) co_await learn_how_it_ends(0);
  running_.spawn(command.type == kCmdBlockStatus ? block_status(command, std::move(reservation))
                                                 : run_command(command, std::move(reservation)));
  co_return true;
}

bool Transmission::may_be_abandoned() const {
  return !end_known_ && export_->order.overtaken(client_) && channel_->socket().closed_by_client();
}

Task<> Transmission::learn_how_it_ends(u64 payload_left) {
  const ConstBytes rest = co_await channel_->fill_to_end();
  client_.abandoned = !ends_with_disconnect(rest, payload_left);
  end_known_ = true;
}

Task<bool> Transmission::refuse(NbdCommand command, u32 error) {
  if (command.type == kCmdWrite) {
    if (command.length > kLargestSkipped) co_return false;
    const bool skipped = co_await channel_->skip(command.length);
    if (!skipped) co_return false;
  }
  Reservation reservation = co_await quota_.take(0);
  answer(command, error, std::move(reservation));
  co_return true;
}

// Where a request must be cut, the cut falls between stripes, or else between blocks.
Task<NbdReply> Transmission::lease_piece(ArrayOffset offset, ArrayOffset end) {
  NbdReply piece;
  piece.reservation = co_await quota_.take(end - offset);
  piece.size = end - offset;
  if (const u64 room = piece.reservation.size(); room < piece.size) {
    const u64 stripe = device_->optimal_io_size();
    const bool whole_stripes = stripe != 0 && stripe <= room && stripe % kBlockSize == 0;
    piece.size =
        round_down(offset.value + room, whole_stripes ? stripe : kBlockSize) - offset.value;
  }
  piece.payload = Buffer(piece.size);
  co_return piece;
}

Task<bool> Transmission::start_read(NbdCommand command) {
  const bool one_chunk = !agreement_.structured || (command.flags & kDontFragment) != 0;
  const ArrayOffset end = command.offset + command.length;
  const auto transfer = std::make_shared<Transfer>(command);
  for (ArrayOffset offset = command.offset; offset < end && wants_data();) {
    NbdReply piece = co_await lease_piece(offset, end);
    const u64 size = piece.size;
    if (one_chunk && size < command.length) {
      piece = NbdReply();
      co_return co_await stream_read(command);
    }
    running_.spawn(read_piece(transfer, offset, std::move(piece)));
    offset += size;
  }
  co_return true;
}

Task<> Transmission::read_piece(TransferPtr transfer, ArrayOffset offset, NbdReply piece) {
  const Status status = co_await device_->read(offset, piece.payload.bytes());
  const u64 size = piece.size;
  const bool last = transfer->finish(size, status);
  if (transfer->error == 0) {
    send_data(transfer->command, offset, size, last, std::move(piece));
  } else if (last) {
    answer(transfer->command, transfer->error, std::move(piece.reservation));
  }
}

// A reply that must be in one part, and does not fit in memory. Its header promises success, so
// the range is read twice: to learn that it can be, and to send it. Nothing else runs meanwhile.
Task<bool> Transmission::stream_read(NbdCommand command) {
  co_await quota_.drain();
  const ArrayOffset end = command.offset + command.length;
  for (const bool sending : {false, true}) {
    for (ArrayOffset offset = command.offset; offset < end && wants_data();) {
      NbdReply piece = co_await lease_piece(offset, end);
      const Status status = co_await device_->read(offset, piece.payload.bytes());
      const bool begun = sending && offset != command.offset;
      offset += piece.size;
      if (!status && begun) {
        replies_.hang_up();
        co_return false;
      }
      if (!status) {
        answer(command, wire_error(status), std::move(piece.reservation));
        co_return true;
      }
      if (begun) {
        replies_.add(std::move(piece));
      } else if (sending) {
        send_data(command, command.offset, command.length, true, std::move(piece));
      }
    }
  }
  co_return true;
}

Task<bool> Transmission::start_write(NbdCommand command) {
  const ArrayOffset end = command.offset + command.length;
  const auto transfer = std::make_shared<Transfer>(command);
  for (ArrayOffset offset = command.offset; offset < end;) {
    NbdReply piece = co_await lease_piece(offset, end);
    const bool received = co_await channel_->read(piece.payload.bytes());
    if (!received) co_return false;
    const u64 size = piece.size;
    if (may_be_abandoned()) co_await learn_how_it_ends(end - offset - size);
    running_.spawn(write_piece(transfer, offset, std::move(piece)));
    offset += size;
  }
  co_return true;
}

Task<> Transmission::write_piece(TransferPtr transfer, ArrayOffset offset, NbdReply piece) {
  const bool fua = (transfer->command.flags & kFua) != 0;
  Task<Status> write = device_->write(offset, piece.payload.bytes(), fua);
  const Status status = co_await export_->order.run(client_, offset, piece.size, std::move(write));
  if (transfer->finish(piece.size, status)) {
    answer(transfer->command, transfer->error, std::move(piece.reservation));
  }
}

// Zeroing is always fast, and leaves no hole that a later write would need space to fill.
Task<> Transmission::run_command(NbdCommand command, Reservation reservation) {
  Status status;
  if (command.type == kCmdFlush) {
    status = co_await device_->flush();
  } else if (command.type == kCmdCache) {
    const Buffer start(std::min<u64>(command.length, reservation.size()));
    status = co_await device_->read(command.offset, start.bytes());
  } else {
    const bool fua = (command.flags & kFua) != 0;
    Task<Status> zero = (command.flags & kNoHole) != 0
                            ? device_->zero_without_discard(command.offset, command.length, fua)
                            : device_->zero(command.offset, command.length, fua);
    status = co_await export_->order.run(client_, command.offset, command.length, std::move(zero));
  }
  answer(command, wire_error(status), std::move(reservation));
}

Task<> Transmission::block_status(NbdCommand command, Reservation reservation) {
  const u32 most = (command.flags & kOneExtent) != 0 ? 1 : kBlockSize / kExtentSize;
  const Result<std::vector<Extent>> extents =
      co_await device_->extents(command.offset, command.length, most);
  if (!extents) {
    answer(command, wire_error(extents.error()), std::move(reservation));
    co_return;
  }
  WEFT_CHECK(!extents->empty() && extents->size() <= most);
  NbdReply reply{.reservation = std::move(reservation), .payload = Buffer(kBlockSize)};
  u32 left = command.length;
  for (const Extent& extent : *extents) {
    if (left == 0) break;
    const auto length = static_cast<u32>(std::min<u64>(extent.length, left));
    store(reply.payload.data() + reply.size, length, extent.allocated ? 0 : kHoleOfZeros);
    reply.size += kExtentSize;
    left -= length;
  }
  reply.status_chunk(command);
  replies_.add(std::move(reply));
}

void Transmission::answer(const NbdCommand& command, u32 error, Reservation reservation) {
  NbdReply reply{.reservation = std::move(reservation)};
  if (agreement_.structured && (command.type == kCmdRead || command.type == kCmdBlockStatus)) {
    reply.error_chunk(command, error);
  } else {
    reply.simple(command, error);
  }
  replies_.add(std::move(reply));
}

void Transmission::send_data(const NbdCommand& command, ArrayOffset offset, u64 length, bool done,
                             NbdReply reply) {
  if (agreement_.structured) {
    reply.data_chunk(command, offset, length, done);
  } else {
    reply.simple(command, 0);
  }
  replies_.add(std::move(reply));
}

}  // namespace

Task<> transmit(Export& served, ClientChannel& channel, Agreement agreement) {
  Transmission transmission(served, channel, agreement);
  co_await transmission.run();
}

}  // namespace weft::nbd
