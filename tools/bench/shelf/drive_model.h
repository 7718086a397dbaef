// When a drive answers its commands: its queue, its write cache and its read-ahead.
//
// It holds no data and has no clock. Every call is told the time, which must never go back.
#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "tools/bench/shelf/drive_spec.h"

namespace weft {

enum class DriveAction { kRead, kWrite, kWriteThrough, kFlush };

struct DriveCommand {
  DriveAction action = DriveAction::kRead;
  u64 first = 0;
  u64 end = 0;
};

// Where a drive's time has gone. The rest of it was idle.
struct DriveTimes {
  Duration positioning{};
  Duration transfer{};
  Duration read_ahead{};
};

class DriveModel {
 public:
  using Ticket = u64;

  // `phase` is how far the platter has turned at time zero.
  explicit DriveModel(const DriveSpec& spec, Duration phase = {}) : spec_(spec), phase_(phase) {}

  Ticket submit(const DriveCommand& command, Duration now);
  // The commands answered by `now`, each once.
  std::vector<Ticket> collect(Duration now);
  // When to collect again. Nothing if the drive has no work left.
  [[nodiscard]] std::optional<Duration> next_event() const;
  void empty_read_cache() { segments_.clear(); }

  [[nodiscard]] const DriveTimes& times() const { return times_; }
  // What the write cache has yet to put on the medium.
  [[nodiscard]] u64 cached_bytes() const { return cached_bytes_; }

 private:
  struct DriveWork : DriveCommand {
    Ticket ticket = 0;
    Duration arrived{};
  };
  struct ReadSegment {
    u64 first = 0;
    u64 end = 0;
  };
  using Works = std::deque<DriveWork>;  // Oldest first.

  void run_until(Duration now);
  void answer(const DriveWork& work, Duration time);
  void admit_writes(Duration time);
  void answer_flushes(Duration time);
  void read_ahead(Duration idle);
  [[nodiscard]] u64 first_uncached(const DriveWork& work) const;
  [[nodiscard]] Duration distance(const DriveWork& work, Duration time) const;
  DriveWork take_next(Duration time);
  void start_next(Duration time);
  void note_read(const DriveWork& read, u64 first);

  DriveSpec spec_;
  Duration phase_;
  Ticket tickets_ = 0;
  Works queue_;       // Reads, and writes that are answered from the medium.
  Works unadmitted_;  // Writes that wait for room in the cache.
  Works cached_;      // Extents of the cache, each with the ticket of its first write.
  Works flushes_;
  u64 cached_bytes_ = 0;
  std::optional<DriveWork> serving_;
  Duration free_at_{};
  u64 head_ = 0;
  u64 last_read_ = 0;
  std::deque<ReadSegment> segments_;  // The read cache, newest last.
  std::deque<std::pair<Duration, Ticket>> answers_;
  DriveTimes times_;
};

}  // namespace weft
