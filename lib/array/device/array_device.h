// The array as a block device. It checks and counts clients' requests, and hands them to the cache.
#pragma once

#include <functional>
#include <optional>

#include "lib/array/cache/cache_layer.h"
#include "lib/io/block_device.h"

namespace weft {

class ArrayDevice final : public BlockDevice {
 public:
  explicit ArrayDevice(Volume& volume) : volume_(volume) {}

  [[nodiscard]] u64 size() const override {
    return std::min(volume_.state().shapes[0].blocks, durable_blocks_) * kBlockSize;
  }
  [[nodiscard]] bool read_only() const override { return volume_.read_only(); }
  [[nodiscard]] u64 optimal_io_size() const override;
  [[nodiscard]] u64 strip_size() const override {
    return volume_.state().shapes.back().geometry.strip;
  }
  Task<Status> read(ArrayOffset offset, Bytes bytes) override;
  Task<Status> write(ArrayOffset offset, ConstBytes bytes, bool fua) override;
  Task<Status> zero(ArrayOffset offset, u64 length, bool fua) override;
  Task<Status> zero_without_discard(ArrayOffset offset, u64 length, bool fua) override;
  Task<Status> flush() override;
  Task<Result<std::vector<Extent>>> extents(ArrayOffset offset, u64 length, u32 most) override;
  [[nodiscard]] const Traffic& traffic() const { return traffic_; }

  // Called after each write or trim.
  std::function<void(Range range)> on_change = [](Range) {};
  // Called after each zero(). The entries that it sets have sequence numbers above `after`.
  std::function<void(Range range, Sequence after)> on_trim = [](Range, Sequence) {};
  // A flush that is not a client's.
  Task<Status> write_back();

  // For a migration that shrinks the array.
  Task<Status> check_free_from(ArrayBlock end);
  Task<> refuse_writes_from(ArrayBlock end);
  void lift_write_limit() { write_limit_.reset(); }

  // For its Array.
  // Waits for the requests under way, and holds up new ones.
  Semaphore::Acquire quiesce() { return requests_.acquire_all(); }
  // Before the first request, or while quiesced.
  void attach(CacheLayer& layer) { layer_ = &layer; }
  // New space takes no writes until every label has it.
  void note_size_durable() { durable_blocks_ = volume_.state().shapes[0].blocks; }
  void close() { closed_ = true; }
  [[nodiscard]] bool closed() const { return closed_; }

 private:
  [[nodiscard]] Status check(ArrayOffset offset, u64 length, bool writing) const;
  Task<Result<Permit>> begin_request(ArrayOffset offset, u64 length, bool writing);
  Status reject_poison(ArrayOffset offset, ConstBytes bytes);

  Volume& volume_;
  CacheLayer* layer_ = nullptr;
  Semaphore requests_{u64{1} << 40};
  std::optional<ArrayBlock> write_limit_;
  u64 durable_blocks_ = 0;
  Traffic traffic_;
  bool closed_ = false;
};

}  // namespace weft
