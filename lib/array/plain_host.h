// The least that an array needs: for programs that use the library without the daemon. It finds no
// members, and its memory ends with the process.
#pragma once

#include "lib/array/host.h"
#include "lib/io/buffer.h"

namespace weft {

class PlainHost final : public Host, LastingMemory {
 public:
  Task<std::vector<DiskPtr>> find_members(std::vector<std::string> /*held*/,
                                          std::vector<std::string> /*last_seen*/) override {
    co_return std::vector<DiskPtr>();
  }
  LastingMemory& memory() override { return *this; }
  void notify(const Event& /*event*/) override {}

 private:
  Bytes bytes() override { return buffer_.bytes(); }
  Status reset(u64 size) override {
    buffer_ = Buffer::zeroed(size);
    return {};
  }
  [[nodiscard]] u64 boot() const override { return 0; }

  Buffer buffer_;
};

}  // namespace weft
