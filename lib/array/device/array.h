// The array as a block device: the cache above, the volume below.
#pragma once

#include <memory>
#include <optional>

#include "lib/array/cache/reader.h"
#include "lib/array/cache/writeback.h"
#include "lib/io/block_device.h"

namespace weft {

class Array final : public BlockDevice {
 public:
  Array(Host& host, const Settings& settings, bool read_only);

  // Opens the members, the first time or after a suspension. Returns those that are out of date.
  // On an error the array is suspended, and `disks` holds those that are worth trying again.
  Task<Result<std::vector<Candidate>>> open(std::vector<DiskPtr>& disks, std::string name,
                                            Mode mode, bool force);
  // Closes the members of a suspended array, and returns those that have not failed.
  Task<std::vector<DiskPtr>> release();
  // Must finish before an array is destroyed.
  Task<Status> close();
  Task<Status> configure(Settings settings);

  Task<Status> check_free_from(ArrayBlock end);
  // Refuses writes from `end` on.
  Task<> limit_size(ArrayBlock end);
  void lift_limit() { write_limit_.reset(); }

  [[nodiscard]] u64 size() const override {
    return std::min(volume.members.state.shapes[0].blocks, durable_blocks_) * kBlockSize;
  }
  [[nodiscard]] bool read_only() const override { return volume.read_only; }
  [[nodiscard]] u64 optimal_io_size() const override;
  Task<Status> read(ArrayOffset offset, Bytes bytes) override;
  Task<Status> write(ArrayOffset offset, ConstBytes bytes, bool fua) override;
  Task<Status> zero(ArrayOffset offset, u64 length, bool fua) override;
  Task<Status> flush() override;
  Task<Result<std::vector<Extent>>> extents(ArrayOffset offset, u64 length, u32 most) override;

  [[nodiscard]] bool lost_unflushed_writes() const { return lost_unflushed_writes_; }
  [[nodiscard]] u64 dirty_bytes() const { return front_ ? front_->cache.dirty() * kBlockSize : 0; }
  [[nodiscard]] const Traffic& traffic() const { return traffic_; }

  Volume volume;

 private:
  // All that depends on the cache's size.
  struct Front {
    Front(Volume& volume, DirtyLog& log, ArrayBlock end, bool& damaged)
        : cache(log, end, damaged), reader(volume, cache), writeback(volume, cache) {}
    Cache cache;
    Reader reader;
    Writeback writeback;
  };

  // array.cpp: activation and closing.
  Task<Status> open_assembled(Assembly& assembly, Mode mode, bool force);
  Status attach_memory(const Assembly& assembly, bool force);
  Task<> stop_front();
  Task<Status> resize_cache(u32 frames);

  // requests.cpp
  [[nodiscard]] Status check(ArrayOffset offset, u64 length, bool writing) const;
  Task<Result<Permit>> admit(ArrayOffset offset, u64 length, bool writing);
  Status reject_poison(ArrayOffset offset, ConstBytes bytes);
  // Null contents are zeros.
  Task<Status> write_sectors(ArrayOffset offset, u64 length, const u8* contents);
  Task<> write_blocks(Blocks blocks, const u8* contents);
  Task<Status> patch_block(ArrayOffset offset, u64 length, const u8* contents);
  Task<Result<StripeLock>> read_under_lock(Blocks block, u8* into);
  Task<Status> store(Blocks blocks);
  Task<Status> trim(Blocks blocks);

  // allocation.cpp
  static constexpr u64 kSurveyBlocks =
      1024;  // Looked at one by one before skipping is tried again.
  // The first of `blocks` that may be allocated, or their end.
  Task<Result<ArrayBlock>> skip_free(Blocks blocks);
  Task<Result<ArrayBlock>> survey_stripe(Blocks blocks, std::vector<Extent>& extents);
  Task<Result<std::vector<Extent>>> survey(Blocks blocks, u32 most);

  DirtyLog log_;
  std::unique_ptr<Front> front_;
  Semaphore requests_{u64{1} << 40};  // Shared by each request; held alone to replace the front.
  Semaphore trims_{512};              // Stripes that all trims together have under way.
  std::optional<ArrayBlock> write_limit_;
  u64 durable_blocks_ = 0;  // New space takes no writes until every label has it.
  Traffic traffic_;
  bool lost_unflushed_writes_ = false;
  bool closed_ = false;
};

}  // namespace weft
