// Answers the kernel's partition scan from memory.
//
// ublk reads the partition table inside the command that starts the device, on a thread of this
// process. Were the daemon killed then, that thread would wait for ever for its own read, and hold
// a lock that the next daemon needs. So the scan must not wait for members: both ends of the array
// are read before the device exists. Only the logical partitions of an MBR lie elsewhere.
#pragma once

#include <memory>

#include "lib/io/block_device.h"
#include "lib/runtime/sync.h"

namespace weft::kernel {

// The array, with a copy of its ends from load() until drop() or the first change.
class ScanCache final : public BlockDevice {
 public:
  explicit ScanCache(BlockDevice& array) : array_(&array) {}

  // kGone if the array does not answer in time. What cannot be read is left out.
  Task<Status> load(Duration patience);
  void drop() { ends_.reset(); }
  // Waits for the reads that load() gave up on. Must finish before this is destroyed.
  Task<> close() { return reads_.join(); }

  [[nodiscard]] u64 size() const override { return array_->size(); }
  [[nodiscard]] bool read_only() const override { return array_->read_only(); }
  [[nodiscard]] u64 optimal_io_size() const override { return array_->optimal_io_size(); }
  [[nodiscard]] u64 strip_size() const override { return array_->strip_size(); }
  Task<Status> read(ArrayOffset offset, Bytes bytes) override;
  Task<Status> write(ArrayOffset offset, ConstBytes bytes, bool fua) override;
  Task<Status> zero(ArrayOffset offset, u64 length, bool fua) override;
  Task<Status> zero_without_discard(ArrayOffset offset, u64 length, bool fua) override;
  Task<Status> flush() override { return array_->flush(); }
  Task<Result<std::vector<Extent>>> extents(ArrayOffset offset, u64 length, u32 most) override {
    return array_->extents(offset, length, most);
  }

 private:
  struct ArrayEnds;
  Task<> read_end(std::shared_ptr<ArrayEnds> ends, size_t index);

  BlockDevice* array_;
  std::shared_ptr<ArrayEnds> ends_;
  Signal read_ended_;
  Group reads_;
};

}  // namespace weft::kernel
