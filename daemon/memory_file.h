// The array's lasting memory: a mapped file in the runtime folder.
#pragma once

#include <memory>
#include <string>

#include "lib/array/host.h"

namespace weft {

class MemoryFile final : public LastingMemory {
 public:
  // Maps what the last process left, if anything.
  static Result<std::unique_ptr<MemoryFile>> open(std::string path);
  ~MemoryFile() override;

  Bytes bytes() override { return bytes_; }
  Status reset(u64 size) override;
  // As reset(), but the next reset() cuts this file to size, so that no other can take its room.
  Status reserve(u64 size);
  [[nodiscard]] u64 boot() const override { return boot_; }

 private:
  explicit MemoryFile(std::string path);
  Status map(int fd, u64 size);
  void unmap();

  std::string path_;
  u64 boot_;
  Bytes bytes_;
  bool reserved_ = false;
};

}  // namespace weft
