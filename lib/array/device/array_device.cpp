#include "lib/array/device/array_device.h"

#include <algorithm>
#include <cstring>

namespace weft {
namespace {

constexpr u64 kBounceSize = kMiB;

}  // namespace

u64 ArrayDevice::optimal_io_size() const {
  return volume_.state().shapes.back().geometry.data_blocks() * kBlockSize;
}

Status ArrayDevice::check(ArrayOffset offset, u64 length, bool writing) const {
  if (writing && read_only()) return fail(Errc::kPermission, "the array is read-only");
  const u64 end = writing && write_limit_ ? offset_of(*write_limit_).value : size();
  if ((offset.value | length) % kSectorSize != 0 || length > end || offset.value > end - length) {
    return fail(Errc::kInvalid, "{} bytes at {} are not whole sectors within the array's {}",
                length, offset.value, end);
  }
  return {};
}

Task<Result<Permit>> ArrayDevice::begin_request(ArrayOffset offset, u64 length, bool writing) {
  Permit permit = co_await requests_.acquire();
  if (closed_) co_return fail(Errc::kShutdown, "the array is stopping");
  WEFT_CO_TRY(check(offset, length, writing));
  if (writing && !volume_.allows(Access::kWrite)) {
    co_await volume_.retry_if_full();
    WEFT_CO_TRY(co_await volume_.wait_until_allowed(Access::kWrite));
  }
  co_return permit;
}

Task<Status> ArrayDevice::read(ArrayOffset offset, Bytes bytes) {
  const Result<Permit> admitted = co_await begin_request(offset, bytes.size(), false);
  if (!admitted) co_return admitted.error();
  ++traffic_.reads;
  traffic_.bytes_read += bytes.size();
  if (bytes.empty()) co_return Status();
  if ((offset.value | bytes.size() | reinterpret_cast<uintptr_t>(bytes.data())) % kBlockSize == 0) {
    WEFT_CO_TRY(co_await layer_->reader.read(blocks_touching(offset, bytes.size()), bytes.data()));
    co_return reject_poison(offset, bytes);
  }
  for (u64 done = 0; done < bytes.size();) {
    const u64 skip = (offset + done).value % kBlockSize;
    const u64 length = std::min(bytes.size() - done, kBounceSize - skip);
    const Blocks blocks = blocks_touching(offset + done, length);
    const Buffer bounce(blocks.count() * kBlockSize);
    WEFT_CO_TRY(co_await layer_->reader.read(blocks, bounce.data()));
    std::memcpy(&bytes[done], bounce.data() + skip, length);
    done += length;
  }
  co_return reject_poison(offset, bytes);
}

Status ArrayDevice::reject_poison(ArrayOffset offset, ConstBytes bytes) {
  const std::optional<ArrayOffset> lost = volume_.damage().note_contents(offset, bytes);
  if (!lost) return {};
  return fail(Errc::kIo, "the data at offset {} is lost; overwrite it from a backup", lost->value);
}

Task<Status> ArrayDevice::write(ArrayOffset offset, ConstBytes bytes, bool fua) {
  const Result<Permit> admitted = co_await begin_request(offset, bytes.size(), true);
  if (!admitted) co_return admitted.error();
  ++traffic_.writes;
  traffic_.bytes_written += bytes.size();
  const Status status = co_await layer_->writer.write(offset, bytes.size(), bytes.data());
  on_change({offset.value, bytes.size()});
  WEFT_CO_TRY(status);
  if (fua) co_return co_await layer_->writer.store(blocks_touching(offset, bytes.size()));
  co_return Status();
}

Task<Status> ArrayDevice::zero(ArrayOffset offset, u64 length, bool fua) {
  const Sequence after = volume_.state().tail;
  const Status status = co_await zero_without_discard(offset, length, fua);
  if (status) on_trim({offset.value, length}, after);
  co_return status;
}

Task<Status> ArrayDevice::zero_without_discard(ArrayOffset offset, u64 length, bool fua) {
  const Result<Permit> admitted = co_await begin_request(offset, length, true);
  if (!admitted) co_return admitted.error();
  const Status status = co_await layer_->writer.zero(offset, length);
  on_change({offset.value, length});
  if (!status || !fua) co_return status;
  co_return co_await layer_->writeback.store(blocks_touching(offset, length));
}

Task<Status> ArrayDevice::flush() {
  const Result<Permit> admitted = co_await begin_request(ArrayOffset(0), 0, false);
  if (!admitted) co_return admitted.error();
  ++traffic_.flushes;
  if (layer_->cache.dirty() > 0) co_await volume_.retry_if_full();
  const Blocks all = volume_.state().all_blocks();
  if (const bool logged = co_await layer_->writeback.try_log(all); logged) co_return Status();
  co_return co_await layer_->writeback.flush();
}

Task<Status> ArrayDevice::write_back() {
  const Result<Permit> admitted = co_await begin_request(ArrayOffset(0), 0, false);
  if (!admitted) co_return admitted.error();
  co_return co_await layer_->writeback.flush();
}

Task<Result<std::vector<Extent>>> ArrayDevice::extents(ArrayOffset offset, u64 length, u32 most) {
  const Result<Permit> admitted = co_await begin_request(offset, length, false);
  if (!admitted) co_return admitted.error();
  if (length == 0 || most == 0) co_return fail(Errc::kInvalid, "nothing was asked for");
  const Blocks blocks = blocks_touching(offset, length);
  Result<std::vector<Extent>> extents = co_await layer_->free_space.extents(blocks, most);
  if (!extents) co_return extents;
  extents->front().length -= offset.value % kBlockSize;
  for (Extent& extent : *extents) {
    extent.length = std::min(extent.length, length);
    length -= extent.length;
  }
  co_return extents;
}

Task<> ArrayDevice::refuse_writes_from(ArrayBlock end) {
  const Permit no_requests = co_await quiesce();
  write_limit_ = end;
}

Task<Status> ArrayDevice::check_free_from(ArrayBlock end) {
  const Result<Permit> admitted = co_await begin_request(ArrayOffset(0), 0, false);
  if (!admitted) co_return admitted.error();
  Status status = co_await layer_->writeback.flush();
  for (Blocks rest{end, volume_.state().all_blocks().end}; status && !rest.empty();) {
    const Result<std::vector<Extent>> extents = co_await layer_->free_space.extents(rest, 1);
    if (!extents) {
      status = extents.error();
    } else if (extents->front().allocated) {
      status = fail(Errc::kRefused,
                    "there is data at offset {}, beyond the new size; shrink the file system, then "
                    "discard the rest of the device with blkdiscard --offset {}",
                    rest.first.value * kBlockSize, end.value * kBlockSize);
    } else {
      rest.first += extents->front().length / kBlockSize;
    }
  }
  co_return status;
}

}  // namespace weft
