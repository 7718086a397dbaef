// Walking through the parts of a transfer that takes several steps.
#pragma once

#include <sys/uio.h>

#include <algorithm>

#include "lib/base/units.h"

namespace weft {

// What remains of a list of parts, which must outlive it.
class IovecCursor {
 public:
  explicit IovecCursor(std::span<const iovec> parts) : parts_(parts) {
    for (const iovec& part : parts) bytes_ += part.iov_len;
    advance(0);
  }

  [[nodiscard]] u64 bytes() const { return bytes_; }

  // From one to `most` parts, the first of them not empty. Valid until the next call.
  std::span<const iovec> front(size_t most) {
    if (used_ == 0) return parts_.first(std::min(most, parts_.size()));
    cut_ = {static_cast<u8*>(parts_[0].iov_base) + used_, parts_[0].iov_len - used_};
    return {&cut_, 1};
  }

  // Removes up to `most` bytes that lie together. None only if there are none, or `most` is 0.
  Bytes take(u64 most) {
    if (bytes_ == 0) return {};
    const iovec& part = front(1)[0];
    const Bytes taken(static_cast<u8*>(part.iov_base), std::min<u64>(part.iov_len, most));
    advance(taken.size());
    return taken;
  }

  void advance(u64 bytes) {
    bytes_ -= bytes;
    used_ += bytes;
    while (!parts_.empty() && used_ >= parts_[0].iov_len) {
      used_ -= parts_[0].iov_len;
      parts_ = parts_.subspan(1);
    }
  }

 private:
  std::span<const iovec> parts_;
  u64 bytes_ = 0;
  u64 used_ = 0;  // Of the first part.
  iovec cut_{};
};

}  // namespace weft
