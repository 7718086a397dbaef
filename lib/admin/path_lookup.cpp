#include "lib/admin/path_lookup.h"

#include <sys/stat.h>

#include <atomic>
#include <mutex>

#include "lib/io/uri.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr Duration kLookupStall = std::chrono::milliseconds(500);

}  // namespace

PathTarget target_of(const std::string& path) {
  struct stat status{};
  if (is_uri(path) || stat(path.c_str(), &status) != 0) return {path};
  return {S_ISBLK(status.st_mode) ? fmt::format("device {}", status.st_rdev)
                                  : fmt::format("file {} {}", status.st_dev, status.st_ino),
          stamp_of(path)};
}

// One thread's way through the paths, in order.
struct PathLookup::LookupPass {
  void run() {
    for (const std::string& path : paths) {
      PathTarget target = target_of(path);
      const std::lock_guard lock(mutex);
      if (left) break;
      targets.push_back(std::move(target));
      ++done;
    }
    ended = true;
  }

  std::vector<std::string> paths;
  std::atomic<size_t> done = 0;
  std::atomic<bool> ended = false;
  std::mutex mutex;  // Guards the rest.
  std::vector<PathTarget> targets;
  bool left = false;
};

Task<std::map<std::string, PathTarget>> PathLookup::look_up(std::vector<std::string> paths) {
  std::erase_if(stuck_, [](const auto& entry) { return entry.second->ended.load(); });
  std::map<std::string, PathTarget> found;
  while (true) {
    std::erase_if(paths, [&](const std::string& path) {
      return found.contains(path) || stuck_.contains(path);
    });
    if (paths.empty()) co_return found;
    const auto pass = std::make_shared<LookupPass>();
    pass->paths = paths;
    size_t seen = 0;
    Instant progress = now();
    const std::function<bool()> stalled = [&] {
      const size_t done = pass->done;
      if (std::exchange(seen, done) != done) progress = now();
      return now() - progress >= kLookupStall;
    };
    const std::function<void()> work = [pass] { pass->run(); };
    co_await Ring::current().run_blocking_until(stalled, work);
    const std::lock_guard lock(pass->mutex);
    pass->left = true;
    const size_t done = pass->targets.size();
    for (size_t i = 0; i < done; ++i) found[paths[i]] = pass->targets[i];
    if (done < paths.size()) stuck_[paths[done]] = pass;
  }
}

}  // namespace weft
