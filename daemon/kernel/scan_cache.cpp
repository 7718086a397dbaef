#include "daemon/kernel/scan_cache.h"

#include <algorithm>
#include <array>

#include "lib/base/text.h"
#include "lib/runtime/buffer.h"

namespace weft::kernel {
namespace {

constexpr u64 kEndSize = 128 * kKiB;  // Every kind of partition table lies within this.

Task<Status> success() { co_return {}; }

}  // namespace

struct ScanCache::ArrayEnds {
  std::array<ArrayOffset, 2> offsets;
  std::array<Buffer, 2> copies{};  // Empty unless it has been read.
  size_t unanswered = 2;
};

Task<Status> ScanCache::load(Duration patience) {
  const auto ends = std::make_shared<ArrayEnds>();
  ends->offsets = {ArrayOffset(0), ArrayOffset(size() - std::min(size(), kEndSize))};
  for (size_t index = 0; index < ends->offsets.size(); ++index) reads_.spawn(read_end(ends, index));
  const Instant deadline = now() + patience;
  while (ends->unanswered > 0 && now() < deadline) co_await read_ended_.wait_until(deadline);
  if (ends->unanswered > 0) {
    co_return fail(Errc::kGone, "its members have not answered a read in {}",
                   format_seconds(std::chrono::duration<double>(patience).count()));
  }
  ends_ = ends;
  co_return {};
}

Task<> ScanCache::read_end(std::shared_ptr<ArrayEnds> ends, size_t index) {
  Buffer copy(std::min(size(), kEndSize));
  const Status read = co_await array_->read(ends->offsets.at(index), copy.bytes());
  if (read) ends->copies.at(index) = std::move(copy);
  --ends->unanswered;
  read_ended_.notify_all();
}

Task<Status> ScanCache::read(ArrayOffset offset, Bytes bytes) {
  for (size_t index = 0; ends_ && index < ends_->offsets.size(); ++index) {
    const ArrayOffset start = ends_->offsets.at(index);
    const Bytes copy = ends_->copies.at(index).bytes();
    if (offset < start || offset + bytes.size() > start + copy.size()) continue;
    std::ranges::copy(copy.subspan(offset - start, bytes.size()), bytes.begin());
    return success();
  }
  return array_->read(offset, bytes);
}

Task<Status> ScanCache::write(ArrayOffset offset, ConstBytes bytes, bool fua) {
  drop();
  return array_->write(offset, bytes, fua);
}

Task<Status> ScanCache::zero(ArrayOffset offset, u64 length, bool fua) {
  drop();
  return array_->zero(offset, length, fua);
}

Task<Status> ScanCache::zero_without_discard(ArrayOffset offset, u64 length, bool fua) {
  drop();
  return array_->zero_without_discard(offset, length, fua);
}

}  // namespace weft::kernel
