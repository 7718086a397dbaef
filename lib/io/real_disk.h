// What local and remote disks share: deciding that one is gone, and flushes.
#pragma once

#include <algorithm>

#include "lib/io/disk.h"
#include "lib/runtime/sync.h"

namespace weft {

class RealDisk : public Disk {
 public:
  RealDisk(std::string path, u64 size)
      : path_(std::move(path)), size_(round_down(size, kBlockSize)) {}

  [[nodiscard]] const std::string& path() const final { return path_; }
  [[nodiscard]] u64 size() const final { return size_; }

  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) final {
    return transfer(false, offset, parts);
  }
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) final {
    return transfer(true, offset, parts);
  }
  // One runs at a time, and serves every caller whose writes had completed when it began. If it
  // fails the disk is gone, because lost writes are reported only once.
  Task<Status> flush() final;

 protected:
  virtual Task<Status> transfer(bool write, MemberOffset offset, std::span<const iovec> parts) = 0;
  virtual Task<Status> sync() = 0;

  void grow_to(u64 size) { size_ = std::max(size_, round_down(size, kBlockSize)); }
  Status check_range(MemberOffset offset, u64 length) const;
  // Call it when a write has ended, however it did.
  void count_write() { ++written_; }

  // Fails once lose() was called, with the first cause.
  [[nodiscard]] const Status& presence() const { return presence_; }
  void lose(std::string_view cause);
  // The error of disk.h for a failed call, which may be what loses the disk.
  Error failure(int number, std::string_view what);

 private:
  std::string path_;
  u64 size_;
  Status presence_;
  // Writes completed, and how many of them are durable. The first stands for those of whoever had
  // the disk before.
  u64 written_ = 1;
  u64 durable_ = 0;
  bool flushing_ = false;
  Signal flushed_;
};

}  // namespace weft
