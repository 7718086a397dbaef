#include "lib/admin/default_cache.h"

#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <filesystem>

#include "lib/array/settings.h"
#include "lib/store/page_cache.h"
#include "lib/store/table_page.h"

namespace weft {
namespace {

constexpr u64 kUsualCache = Settings().cache_size;
constexpr u64 kMemoryShare = 8;          // Caches grow to one part of so many.
constexpr u64 kBesideCache = 64 * kMiB;  // The most that the daemon takes besides.

u64 less_or_zero(u64 value, u64 part) { return value - std::min(value, part); }

// What holds whatever else runs. A small cgroup is taken to be the daemon's own.
u64 machine_ceiling(const MachineMemory& memory) {
  u64 most = memory.total ? *memory.total / kMemoryShare : kUsualCache;
  if (const std::optional<u64> limit = memory.cgroup_limit) {
    const u64 alone = std::min(kUsualCache, less_or_zero(*limit, kBesideCache) / 2);
    most = std::min(most, std::max(*limit / kMemoryShare, alone));
  }
  return most;
}

// A memory file is half of its cache. The daemon locks what it uses, so none of it can be swapped.
u64 room_for_now(const CacheRoom& room) {
  u64 most = less_or_zero(machine_ceiling(room.memory), 2 * room.other_files);
  if (room.memory.available) most = std::min(most, (*room.memory.available + room.own_file) / 2);
  most = std::max(most, kUsualCache);
  if (!room.folder_free) return most;
  // Other programs use that file system too. The file takes half of what is free there, or up to
  // seven eighths for a cache of the usual size.
  const u64 space = *room.folder_free + room.own_file;
  return std::min(most, std::max(space, std::min(kUsualCache, space / 4 * 7)));
}

u64 in_whole_mib(u64 size) { return std::max(round_down(size, kMiB), kMinCacheSize); }

}  // namespace

bool mostly_rotating(const Report& report) {
  const auto saying = [&](bool rotating) {
    return std::ranges::count(report.members, std::optional(rotating), &MemberReport::rotating);
  };
  return saying(true) > saying(false);
}

u64 smallest_member(const Report& report) {
  u64 smallest = 0;
  for (const MemberReport& member : report.members) {
    if (member.size != 0 && (smallest == 0 || member.size < smallest)) smallest = member.size;
  }
  return smallest;
}

u64 cache_wanted(const Report& report) {
  const LayoutPtr layout = report.next_geometry.value_or(report.geometry).layout;
  if (!layout) return kUsualCache;
  const u64 size = smallest_member(report);
  u64 each = 0;
  // A quarter of the cache holds table pages. With the upper ones there, a lookup costs one read.
  if (report.format == 1) each = 4 * inner_pages_for(size / kBlockSize) * kBlockSize;
  if (mostly_rotating(report) || has_tiles_in_order(*layout)) each = hard_disk_cache(size);
  return std::max(kUsualCache, in_whole_mib(each * layout->spec().members)) + index_wanted(report);
}

u64 index_wanted(const Report& report) {
  const LayoutPtr layout = report.next_geometry.value_or(report.geometry).layout;
  if (!layout || report.format == 1) return 0;
  const u64 pages = inner_pages_for(smallest_member(report) / kBlockSize) * layout->spec().members;
  return round_down(PageCache::bytes_for(pages), 16 * kMiB);
}

CacheRoom cache_room(const Instance& instance) {
  CacheRoom room{.memory = machine_memory()};
  const std::filesystem::path own = instance.memory_file();
  struct statvfs space{};
  // The folder itself is made at the first start. A ramfs tells of no size.
  if ((statvfs(own.parent_path().c_str(), &space) == 0 ||
       statvfs(own.parent_path().parent_path().c_str(), &space) == 0) &&
      space.f_blocks != 0) {
    room.folder_free = u64{space.f_bavail} * space.f_frsize;
  }
  std::error_code error;
  for (std::filesystem::directory_iterator entry(own.parent_path(), error), end;
       !error && entry != end; entry.increment(error)) {
    const std::filesystem::path& path = entry->path();
    struct stat file{};
    if (path.extension() != own.extension() || lstat(path.c_str(), &file) != 0) continue;
    (path.filename() == own.filename() ? room.own_file : room.other_files) +=
        static_cast<u64>(file.st_size);
  }
  return room;
}

u64 default_cache_size(u64 wanted, const CacheRoom& room, std::optional<u64> present) {
  const u64 most = in_whole_mib(std::min(wanted, machine_ceiling(room.memory)));
  const u64 size = in_whole_mib(std::min(most, room_for_now(room)));
  return present && *present <= most && *present >= size / 2 ? *present : size;
}

}  // namespace weft
