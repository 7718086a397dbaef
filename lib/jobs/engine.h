// A running array: the block device, its jobs and the operator's commands.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "lib/array/host.h"
#include "lib/array/last_use.h"
#include "lib/array/report.h"
#include "lib/array/settings.h"
#include "lib/io/block_device.h"
#include "lib/jobs/migration_request.h"
#include "lib/jobs/upgrade_forecast.h"
#include "lib/runtime/sync.h"

namespace weft {

struct OpenOptions {
  std::string name;  // Disks of other arrays are ignored.
  Settings settings{};
  bool read_only = false;
  // Open although more is missing than the code tolerates. What cannot be computed reads as EIO.
  bool force = false;
  std::string uuid{};  // Of the array, if only that one will do.
  LastUse last_use{};  // Tells its disks from copies. See LastUse::of().
  bool named = false;  // The operator named the disks, so they may be a copy.
};

// Belongs to the loop that opened it. Commands return once their effect is in the labels. While the
// array is suspended for the loss of its members, they return kGone.
class Engine {
 public:
  // kNotFound if too few members are among `disks`. `host` must outlive the engine.
  static Task<Result<std::unique_ptr<Engine>>> open(Host& host, std::vector<DiskPtr> disks,
                                                    OpenOptions options);
  // Must finish before the engine is destroyed; requests and commands must have returned or will
  // fail. On an error, acknowledged writes remain in the lasting memory for the next activation.
  Task<Status> close();

  BlockDevice& device();
  // Whether the last run ended uncleanly and its lasting memory is gone, so that writes which it
  // acknowledged but never flushed may be gone too.
  [[nodiscard]] bool lost_unflushed_writes() const;

  [[nodiscard]] Report report() const;
  // locate() goes by the pages of the index that are in memory. look_up() reads the others.
  [[nodiscard]] Result<Location> locate(ArrayOffset offset) const;
  Task<Result<Location>> look_up(ArrayOffset offset);
  Task<Status> configure(Settings settings);
  // Whether the cache in the lasting memory is the one that this cache size gives.
  [[nodiscard]] bool has_cache_of(u64 cache_size) const;
  // Brings Report::used up to date. It waits for a second at most, and goes on in the background.
  Task<> count_space();
  // Probes the member at this path now. Call it on news that its disk has changed.
  void probe(const std::string& path);

  Task<Status> fail(Slot slot);
  // Takes out the member that is joining this slot, and so gives up the replacement.
  Task<Status> fail_replacement(Slot slot);
  // Takes a member out until online(), and starts no rebuild.
  Task<Status> offline(Slot slot);
  // Forgets the errors of one member or of all, and tries again what could not be read.
  Task<Status> clear(std::optional<Slot> slot);
  // `disk` is identified by its label. `force` overwrites a member that was written separately.
  Task<Status> online(DiskPtr disk, bool force);
  // Overwrites `disk`; the caller has checked that it holds nothing. It is refused if it shows the
  // present label of an open member, as a second path to that does.
  Task<Status> replace(Slot slot, DiskPtr disk);
  // Rebuilds every failed or absent member now, whatever the settings say.
  Task<Status> rebuild();
  Task<Status> scrub(bool check_only);
  Task<Status> cancel_scrub();
  // Tries the lost ranges once more, and gives up for good what still cannot be computed.
  Task<Status> write_off();
  Task<Result<MigrationForecast>> migrate(MigrationRequest request);
  // Turns a migration round. The array returns to its members, its geometry and its size.
  Task<Status> cancel_migration();
  // Raises the format to the newest, and converts the members that have room for it.
  Task<Result<UpgradeForecast>> upgrade(bool dry_run);
  Task<Status> pause(bool paused);

  struct Parts;
  explicit Engine(std::unique_ptr<Parts> parts);
  ~Engine();

 private:
  std::unique_ptr<Parts> parts_;
};

}  // namespace weft
