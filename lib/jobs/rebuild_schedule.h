// When the members that are out are due to be rebuilt, and the failing ones to be drained.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "lib/array/volume/volume.h"

namespace weft {

class RebuildSchedule {
 public:
  explicit RebuildSchedule(const Volume& volume) : volume_(volume) {}

  // Call when members may have left or come back. An absent member's delay starts here.
  void note_absences();
  [[nodiscard]] bool anyone_absent() const { return !absent_since_.empty(); }
  // It is due whatever the settings say.
  void rebuild_now(MemberId id) { requested_.insert(id); }

  [[nodiscard]] std::set<MemberId> due_at(Instant time) const;
  // Whether the shapes' targets are other than they should be at that time.
  [[nodiscard]] bool would_retarget(Instant time) const;
  [[nodiscard]] std::optional<Instant> next_rebuild() const;

 private:
  const Volume& volume_;
  std::map<MemberId, Instant> absent_since_;
  std::set<MemberId> requested_;
};

}  // namespace weft
