// Opening a file or a block device, and telling whether it is still there.
#pragma once

#include <optional>
#include <string>

#include "lib/base/result.h"
#include "lib/io/discard_limits.h"
#include "lib/io/disk_identity.h"
#include "lib/io/disk_options.h"
#include "lib/runtime/fd.h"

namespace weft {

struct OpenFile {
  // These two never wait for the disk. 0 if it cannot be told.
  [[nodiscard]] u64 present_size() const;
  // Such as "has gone away". After an error, a device that is only recovering counts too.
  [[nodiscard]] std::optional<std::string> why_gone(bool after_error) const;

  Fd fd;
  std::string path{};
  std::string key{};    // The same for all its names.
  std::string sysfs{};  // A block device's folder there, if it has one.
  DiskIdentity identity{};
  u64 size = 0;
  u64 direct_alignment = 0;  // What a file's direct I/O needs, if its file system tells.
  DiscardLimits discard{};
  bool block_device = false;
  bool in_memory = false;  // On tmpfs, where io_uring would pass every call to a kernel thread.
  bool rotating = false;   // Only a block device is taken for that.
  bool may_sleep = false;  // A read could spin a disk up, or keep it from spinning down.
};

// It may block for ever.
Result<OpenFile> open_file(const std::string& path, const DiskOptions& options);

// While one of these exists, this process does not wait for that disk again. Any thread may use it.
class HungMark {
 public:
  explicit HungMark(std::string path_or_key);
  HungMark(const HungMark&) = delete;
  HungMark& operator=(const HungMark&) = delete;
  ~HungMark();

  // kGone if it is marked.
  static Status check(const std::string& path_or_key, const std::string& path);

 private:
  std::string name_;
};

}  // namespace weft
