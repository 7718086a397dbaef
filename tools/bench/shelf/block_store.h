// A disk's contents in memory. A block of one repeated byte takes one byte.
#pragma once

#include <array>
#include <unordered_map>

#include "lib/base/units.h"

namespace weft {

class BlockStore {
 public:
  void read(u64 offset, Bytes into) const;
  void write(u64 offset, ConstBytes bytes);

 private:
  static constexpr u64 kBlocksPerRun = 64;
  using Contents = std::array<u8, kBlockSize>;

  void write_block(u64 block, const u8* bytes);

  std::unordered_map<u64, Contents> mixed_;
  std::unordered_map<u64, std::array<u8, kBlocksPerRun>> runs_;  // The byte of each other block.
};

}  // namespace weft
