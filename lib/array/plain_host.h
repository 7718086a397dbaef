// The least that an array needs: for programs that use the library without the daemon. It finds no
// members, and its memory ends with the process.
#pragma once

#include <array>

#include "lib/array/host.h"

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
  struct alignas(kBlockSize) AlignedBlock {
    std::array<u8, kBlockSize> bytes;
  };
  Bytes bytes() override {
    return {reinterpret_cast<u8*>(blocks_.data()), blocks_.size() * kBlockSize};
  }
  Status reset(u64 size) override {
    blocks_ = std::vector<AlignedBlock>(divide_up(size, kBlockSize));
    return {};
  }
  [[nodiscard]] u64 boot() const override { return 0; }

  std::vector<AlignedBlock> blocks_;
};

}  // namespace weft
