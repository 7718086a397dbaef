#include "tools/bench/shelf/block_store.h"

#include <algorithm>
#include <cstring>

namespace weft {

void BlockStore::read(u64 offset, Bytes into) const {
  while (!into.empty()) {
    const u64 block = offset / kBlockSize;
    const u64 length = std::min<u64>(kBlockSize - offset % kBlockSize, into.size());
    if (const auto mixed = mixed_.find(block); mixed != mixed_.end()) {
      std::memcpy(into.data(), mixed->second.data() + offset % kBlockSize, length);
    } else {
      const auto run = runs_.find(block / kBlocksPerRun);
      std::memset(into.data(), run == runs_.end() ? 0 : run->second[block % kBlocksPerRun], length);
    }
    offset += length;
    into = into.subspan(length);
  }
}

void BlockStore::write(u64 offset, ConstBytes bytes) {
  while (!bytes.empty()) {
    const u64 block = offset / kBlockSize;
    const u64 length = std::min<u64>(kBlockSize - offset % kBlockSize, bytes.size());
    if (length == kBlockSize) {
      write_block(block, bytes.data());
    } else {
      Contents whole;
      read(block * kBlockSize, whole);
      std::memcpy(whole.data() + offset % kBlockSize, bytes.data(), length);
      write_block(block, whole.data());
    }
    offset += length;
    bytes = bytes.subspan(length);
  }
}

void BlockStore::write_block(u64 block, const u8* bytes) {
  if (std::memcmp(bytes, bytes + 1, kBlockSize - 1) != 0) {
    std::memcpy(mixed_[block].data(), bytes, kBlockSize);
    return;
  }
  mixed_.erase(block);
  runs_[block / kBlocksPerRun][block % kBlocksPerRun] = bytes[0];
}

}  // namespace weft
