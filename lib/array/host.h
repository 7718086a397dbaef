// What an array needs from the program around it.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "lib/array/report.h"
#include "lib/io/disk.h"

namespace weft {

// Block-aligned memory that outlives the process, though not the boot.
class LastingMemory {
 public:
  LastingMemory() = default;
  LastingMemory(const LastingMemory&) = delete;
  LastingMemory& operator=(const LastingMemory&) = delete;
  virtual ~LastingMemory() = default;

  // At first, what the last process left; empty if there is nothing.
  virtual Bytes bytes() = 0;
  // Discards the contents for `size` preallocated zeros, or for nothing at all if it is 0.
  // On an error bytes() is empty.
  virtual Status reset(u64 size) = 0;
  // Differs from boot to boot.
  [[nodiscard]] virtual u64 boot() const = 0;
};

class Host {
 public:
  Host() = default;
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;
  virtual ~Host() = default;

  // Opens, exclusively, whatever may be a member and is not among `held`. The array reads their
  // labels and drops the strangers. Called about once a second while a member is absent;
  // `last_seen` has the paths at which those were.
  virtual Task<std::vector<DiskPtr>> find_members(std::vector<std::string> held,
                                                  std::vector<std::string> last_seen) = 0;
  virtual LastingMemory& memory() = 0;
  // Must not block.
  virtual void notify(const Event& event) = 0;
};

}  // namespace weft
