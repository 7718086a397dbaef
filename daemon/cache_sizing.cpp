#include "daemon/cache_sizing.h"

#include <fcntl.h>
#include <sys/file.h>

#include "lib/admin/default_cache.h"
#include "lib/array/cache/dirty_log.h"
#include "lib/array/settings.h"
#include "lib/base/log.h"
#include "lib/base/text.h"
#include "lib/system/process.h"

namespace weft {
namespace {

constexpr Duration kTurnPatience = std::chrono::seconds(3);

// The most of a cache that lies in the memory file.
u64 lasting_part(u64 cache_size) { return cache_size / 2; }

std::optional<u64> size_without_index(LastingMemory& memory) {
  const std::optional<Uuid> array = DirtyLog::array_of(memory.bytes());
  DirtyLog left(memory);
  if (!array || left.resume(*array) != DirtyLog::Left::kUsable) return std::nullopt;
  u64 size = std::max(round_down(2 * memory.bytes().size(), kMiB), kMinCacheSize);
  while (DirtyLog::frames_within(lasting_part(size)) < left.frames()) size += kBlockSize;
  // Several sizes give as many frames. One of them may be round.
  const u64 round = round_up(size, kMiB);
  return DirtyLog::frames_within(lasting_part(round)) == left.frames() ? round : size;
}

}  // namespace

// The index has a share only of a cache that covers all else.
std::optional<u64> size_of_cache_in(LastingMemory& memory, const std::optional<Report>& array) {
  const std::optional<u64> size = size_without_index(memory);
  if (!size || !array) return size;
  const u64 index = index_wanted(*array);
  return *size + index >= cache_wanted(*array) ? *size + index : *size;
}

u64 claim_default_cache(const Instance& instance, const std::optional<Report>& array,
                        MemoryFile& memory) {
  const u64 wanted = array ? cache_wanted(*array) : Settings().cache_size;
  // Arrays that start together take turns, so that each sees what the others have taken.
  const Fd folder(open(instance.folders().runtime.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  wait_until(kTurnPatience,
             [&] { return flock(folder.get(), LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK; });

  u64 size = default_cache_size(wanted, cache_room(instance), size_of_cache_in(memory, array));
  // What was left is the array's to judge.
  while (!DirtyLog::array_of(memory.bytes()) && !memory.reserve(lasting_part(size))) {
    const std::optional<u64> smaller = next_smaller_cache(size);
    if (!smaller) break;
    size = *smaller;
  }
  if (size < wanted) {
    log(Level::kInfo, "the cache is {}; the array could use {} if there were room",
        format_size(size), format_size(wanted));
  }
  return size;
}

std::optional<u64> next_smaller_cache(u64 size) {
  const u64 half = round_down(size / 2, kMiB);
  return half >= kMinCacheSize ? std::optional(half) : std::nullopt;
}

}  // namespace weft
