#include "tools/bench/shelf/served_drive.h"

#include <fmt/format.h>

#include "lib/store/heartbeat.h"

namespace weft {
namespace {

DriveCommand modelled_as(const nbd::NbdCommand& command) {
  using enum DriveAction;
  if (command.type == nbd::kCmdFlush) return {kFlush};
  const auto write = (command.flags & nbd::kFua) != 0 ? kWriteThrough : kWrite;
  return {command.type == nbd::kCmdRead ? kRead : write, command.offset.value,
          command.offset.value + command.length};
}

// The start of `buffer`, which never shrinks.
Bytes room_in(std::vector<u8>& buffer, u64 length) {
  if (buffer.size() < length) buffer.resize(length);
  return {buffer.data(), length};
}

}  // namespace

void ServedDrive::serve(Fd socket) {
  const auto peer = std::make_shared<NbdPeer>(std::move(socket));
  if (!peer->greet(spec_)) return;
  std::vector<u8> buffer;
  while (const std::optional<nbd::NbdCommand> command = peer->next_command()) {
    const u16 type = command->type;
    const Bytes payload = room_in(buffer, type == nbd::kCmdWrite ? command->length : 0);
    if (!peer->receive(payload)) return;
    const u64 offset = command->offset.value;
    if ((type != nbd::kCmdRead && type != nbd::kCmdWrite && type != nbd::kCmdFlush) ||
        offset > spec_.capacity || command->length > spec_.capacity - offset) {
      peer->reply(command->cookie, nbd::kErrInvalid);
    } else {
      take({peer, *command}, payload);
    }
  }
}

void ServedDrive::take(OwedAnswer owed, ConstBytes payload) {
  {
    const std::lock_guard lock(mutex_);
    const u64 offset = owed.command.offset.value;
    // Weft keeps a heartbeat only on remote members, and these stand for local ones.
    if (clock_.racing() || offset == kHeartbeatOffset.value) {
      due_.push_back(std::move(owed));
    } else {
      const DriveModel::Ticket ticket = model_.submit(modelled_as(owed.command), clock_.now());
      waiting_.emplace(ticket, std::move(owed));
    }
    store_.write(offset, payload);
  }
  changed_.notify_one();
}

void ServedDrive::answer_for_ever() {
  std::vector<u8> buffer;
  for (std::unique_lock lock(mutex_);;) {
    for (const DriveModel::Ticket ticket : model_.collect(clock_.now()))
      due_.push_back(std::move(waiting_.extract(ticket).mapped()));
    if (due_.empty()) {
      if (const std::optional<Duration> next = model_.next_event()) {
        changed_.wait_until(lock, clock_.when(*next));
      } else {
        changed_.wait(lock);
      }
      continue;
    }
    const auto [peer, command] = std::move(due_.front());
    due_.pop_front();
    const bool read = command.type == nbd::kCmdRead;
    const u64 offset = command.offset.value;
    if (counted_first_ <= offset && offset < counted_end_)
      (read ? bytes_read_ : bytes_written_) += command.length;
    const Bytes data = room_in(buffer, read ? command.length : 0);
    store_.read(offset, data);
    lock.unlock();
    peer->reply(command.cookie, 0, data);
    lock.lock();
  }
}

void ServedDrive::begin_anew() {
  const std::lock_guard lock(mutex_);
  model_.empty_read_cache();
  changed_.notify_one();
}

void ServedDrive::count_within(u64 first, u64 end) {
  const std::lock_guard lock(mutex_);
  counted_first_ = first;
  counted_end_ = end;
}

std::string ServedDrive::counters_json() {
  const std::lock_guard lock(mutex_);
  const DriveTimes& times = model_.times();
  return fmt::format(R"({{"read": {}, "written": {}, "cached": {}, )"
                     R"("positioning": {}, "transfer": {}, "read-ahead": {}}})",
                     bytes_read_, bytes_written_, model_.cached_bytes(),
                     1e-9 * times.positioning.count(), 1e-9 * times.transfer.count(),
                     1e-9 * times.read_ahead.count());
}

}  // namespace weft
