#include "tests/sim/sim_disk.h"

#include <algorithm>
#include <cstring>

#include "lib/base/hash.h"

namespace weft::sim {
namespace {

constexpr u8 kDirt = 0xa5;                   // What a disk holds before it is written.
constexpr u64 kFirstDiscard = u64{1} << 62;  // Their numbers are apart from those of writes.

std::shared_ptr<BlockData> new_block() {
  return std::allocate_shared_for_overwrite<BlockData>(Uncounted<BlockData>());
}

// What every discarded block holds.
const std::shared_ptr<const BlockData>& hole() {
  static const std::shared_ptr<const BlockData> contents = [] {
    const auto block = new_block();
    block->fill(0xd1);
    return block;
  }();
  return contents;
}

std::vector<u8*> blocks_of(std::span<const iovec> parts) {
  std::vector<u8*> blocks;
  for (const iovec& part : parts) {
    WEFT_CHECK((reinterpret_cast<uintptr_t>(part.iov_base) | part.iov_len) % kBlockSize == 0);
    for (size_t at = 0; at < part.iov_len; at += kBlockSize)
      blocks.push_back(static_cast<u8*>(part.iov_base) + at);
  }
  return blocks;
}

}  // namespace

void Image::read(u64 block, u8* into) const {
  if (const auto found = unflushed_.find(block); found != unflushed_.end()) {
    std::memcpy(into, found->second.back().contents->data(), kBlockSize);
  } else if (const auto held = durable_.find(block); held != durable_.end()) {
    std::memcpy(into, held->second->data(), kBlockSize);
  } else {
    std::memset(into, kDirt, kBlockSize);
  }
}

void Image::write(u64 block, const u8* contents, u64 command) {
  Contents own;
  Contents& kept = sharing_ ? shared_[hash({contents, kBlockSize})] : own;
  if (!kept) {
    const auto copy = new_block();
    std::memcpy(copy->data(), contents, kBlockSize);
    kept = copy;
  }
  unflushed_[block].push_back({command, kept});
}

bool Image::written(u64 block) const {
  if (const auto found = unflushed_.find(block); found != unflushed_.end())
    return found->second.back().contents != hole();
  const auto held = durable_.find(block);
  return held != durable_.end() && held->second != hole();
}

void Image::discard(u64 block, u64 command) {
  if (written(block)) unflushed_[block].push_back({command, hole()});
}

void Image::flush(const std::set<u64>& commands) {
  for (auto entry = unflushed_.begin(); entry != unflushed_.end();) {
    UncountedVector<Version>& versions = entry->second;
    const auto last = std::find_if(versions.rbegin(), versions.rend(), [&](const Version& version) {
      return commands.contains(version.command);
    });
    if (last != versions.rend()) {
      durable_[entry->first] = last->contents;
      versions.erase(versions.begin(), last.base());
    }
    entry = versions.empty() ? unflushed_.erase(entry) : std::next(entry);
  }
}

void Image::cut(Random& random) {
  // Some disks keep everything, some nothing, and the rest tear.
  const u64 manner = random.below(4);
  for (const auto& [block, versions] : std::exchange(unflushed_, {})) {
    if (manner == 0) continue;
    auto result = new_block();
    read(block, result->data());
    u64 choice = manner == 1 ? versions.size() : random.below(versions.size() + 1);
    const bool torn = manner == 3 && random.one_in(2);
    for (size_t at = 0; at < kBlockSize; at += kSectorSize) {
      if (torn) choice = random.below(versions.size() + 1);
      if (choice > 0)
        std::memcpy(&(*result)[at], &(*versions[choice - 1].contents)[at], kSectorSize);
    }
    durable_[block] = std::move(result);
  }
}

void Image::rot(u64 block, Random& random) {
  auto result = new_block();
  read(block, result->data());
  (*result)[random.below(random.one_in(2) ? 64 : kBlockSize)] ^= 1 << random.below(8);
  unflushed_.erase(block);
  durable_[block] = std::move(result);
}

std::vector<u64> Image::written_blocks() const {
  std::vector<u64> blocks;
  blocks.reserve(durable_.size());
  for (const auto& [block, contents] : durable_) blocks.push_back(block);
  return blocks;
}

void Medium::disconnect(Random& random, bool loses_power) {
  ++connection;
  completed_writes.merge(landed_writes);
  if (!loses_power) return;
  image.cut(random);
  completed_writes.clear();
  late_writes.clear();
}

void Medium::land_late_writes(Random& random) {
  while (!late_writes.empty()) {
    std::swap(late_writes[random.below(late_writes.size())], late_writes.back());
    auto [block, blocks] = std::move(late_writes.back());
    late_writes.pop_back();
    const u64 command = ++traffic.writes;
    for (const BlockData& contents : blocks) image.write(block++, contents.data(), command);
    completed_writes.insert(command);
  }
}

Status SimDisk::connected() const {
  if (timed_out_) return fail(Errc::kGone, "{} did not answer", path());
  if (connection_ == medium_.connection) return {};
  return fail(Errc::kGone, "{} is gone", path());
}

Task<> SimDisk::wait_while_hung(bool write) {
  const Instant began = now();
  while ((medium_.hang == Hang::kAll || (write && medium_.hang == Hang::kWrites)) && connected()) {
    co_await sleep_for(std::chrono::milliseconds(100));
    if (now() > began + timeout_) timed_out_ = true;
  }
}

Task<Status> SimDisk::begin(MemberOffset offset, u64 length, u32 error_rate, bool write) {
  WEFT_CHECK(offset.value % kBlockSize == 0 && offset.value + length <= size());
  const std::array command{static_cast<u64>(now().count()), offset.value, length};
  medium_.digest =
      hash({reinterpret_cast<const u8*>(command.data()), sizeof command}, medium_.digest);
  WEFT_CO_TRY(connected());
  Duration time(random_.between(20'000, random_.one_in(16) ? 2'000'000 : 200'000));
  if (medium_.service_time) time = medium_.service_time(offset, length);
  co_await sleep_for(time + (write ? medium_.write_delay : medium_.read_delay));
  if (medium_.hang != Hang::kNone) co_await wait_while_hung(write);
  WEFT_CO_TRY(connected());
  on_command_();
  WEFT_CO_TRY(connected());
  if (happens(error_rate)) co_return fail(Errc::kIo, "{} reported an error", path());
  co_return Status();
}

Task<Status> SimDisk::readv(MemberOffset offset, std::span<const iovec> parts) {
  const std::vector<u8*> blocks = blocks_of(parts);
  ++medium_.traffic.reads;
  medium_.traffic.bytes_read += blocks.size() * kBlockSize;
  if (medium_.shrunk && offset.value + blocks.size() * kBlockSize > size())
    co_return fail(Errc::kIo, "{} ends before that", path());
  WEFT_CO_TRY(co_await begin(offset, blocks.size() * kBlockSize, medium_.faults.read_error, false));
  u64 block = offset.value / kBlockSize;
  for (u8* into : blocks) {
    const auto [first, end] = medium_.faults.unreadable;
    if (medium_.bad_blocks.contains(block) || (block >= first && block < end))
      co_return fail(Errc::kIo, "{} has a bad sector", path());
    medium_.image.read(block++, into);
  }
  co_return Status();
}

Task<Status> SimDisk::writev(MemberOffset offset, std::span<const iovec> parts) {
  const std::vector<u8*> blocks = blocks_of(parts);
  medium_.traffic.bytes_written += blocks.size() * kBlockSize;
  const u64 command = ++medium_.traffic.writes;
  u64 block = offset.value / kBlockSize;
  WEFT_CO_TRY(connected());
  const Status begun =
      co_await begin(offset, blocks.size() * kBlockSize, medium_.faults.write_error, true);
  if (timed_out_ && connection_ == medium_.connection) {
    auto& kept = medium_.late_writes.emplace_back(block, blocks.size()).second;
    for (size_t i = 0; i < blocks.size(); ++i) std::memcpy(kept[i].data(), blocks[i], kBlockSize);
  }
  WEFT_CO_TRY(begun);
  medium_.landed_writes.insert(command);
  if (happens(medium_.faults.dropped_write)) co_return Status();
  if (happens(medium_.faults.misdirected_write)) {
    const std::vector<u64> victims = medium_.image.written_blocks();
    block = std::min(victims[random_.below(victims.size())], size() / kBlockSize - blocks.size());
  }
  Status status;
  for (const u8* contents : blocks) {
    if (medium_.faults.full && !medium_.image.written(block)) {
      status = fail(Errc::kNoSpace, "{} has no space", path());
      break;
    }
    medium_.bad_blocks.erase(block);
    medium_.digest = hash({contents, kBlockSize}, medium_.digest);
    medium_.image.write(block++, contents, command);
  }
  // It can be read, and can survive a cut, before it has completed.
  if (!medium_.service_time) co_await sleep_for(Duration(random_.below(100'000)));
  WEFT_CO_TRY(connected());
  medium_.completed_writes.insert(medium_.landed_writes.extract(command));
  co_return status;
}

Task<Status> SimDisk::discard(MemberOffset offset, u64 length) {
  WEFT_CHECK(medium_.can_discard && length > 0 && length % kBlockSize == 0);
  const u64 command = kFirstDiscard + ++medium_.discards;
  const u64 first = offset.value / kBlockSize;
  WEFT_CO_TRY(connected());
  if (medium_.discard_delay > Duration()) co_await sleep_for(medium_.discard_delay);
  const Status begun = co_await begin(offset, length, medium_.faults.discard_error, true);
  if (timed_out_ && connection_ == medium_.connection)
    medium_.late_writes.emplace_back(first,
                                     UncountedVector<BlockData>(length / kBlockSize, *hole()));
  WEFT_CO_TRY(begun);
  medium_.landed_writes.insert(command);
  for (u64 i = 0; i < length / kBlockSize; ++i) medium_.image.discard(first + i, command);
  if (!medium_.service_time) co_await sleep_for(Duration(random_.below(100'000)));
  WEFT_CO_TRY(connected());
  medium_.completed_writes.insert(medium_.landed_writes.extract(command));
  co_return Status();
}

Task<> SimDisk::try_together(std::span<Command> commands, std::function<void(size_t)> then) {
  for (size_t i = 0; i < commands.size(); ++i) {
    Command& command = commands[i];
    Task<Status> transfer = command.write ? writev(command.offset, command.parts)
                                          : readv(command.offset, command.parts);
    const Status status = co_await transfer;
    command.done = status.ok();
    if (command.done) then(i);
  }
}

Task<Status> SimDisk::flush() {
  ++medium_.traffic.flushes;
  const std::set<u64> covered = medium_.completed_writes;
  WEFT_CO_TRY(co_await begin(MemberOffset(0), 0, medium_.faults.flush_error, true));
  medium_.image.flush(covered);
  for (const u64 command : covered) medium_.completed_writes.erase(command);
  co_return Status();
}

}  // namespace weft::sim
