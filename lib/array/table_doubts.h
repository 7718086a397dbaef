// Table pages that could not be read.
//
// Such a page counts as lost, and is saved that way with the next change. On more members than the
// code can lose, that would destroy data for the sake of a controller's bad moment. So the array is
// then opened again, and believes only the pages that fail once more.
#pragma once

#include <set>
#include <utility>

#include "lib/store/entry.h"

namespace weft {

class TableDoubts {
 public:
  void note_unread(Seat seat, u64 page) {
    seats_.insert(seat);
    if (pages_.size() < kMostPages && pages_.emplace(seat, page).second) unconfirmed_ = true;
  }
  void note_read(Seat seat, u64 page) { pages_.erase({seat, page}); }
  void note_opening() {
    seats_.clear();
    unconfirmed_ = false;
  }

  // Whether a page has failed for the first time in this opening.
  [[nodiscard]] bool unconfirmed() const { return unconfirmed_; }
  // Those on which any has failed in this opening.
  [[nodiscard]] const std::set<Seat>& seats() const { return seats_; }

 private:
  static constexpr size_t kMostPages = 64 * 1024;

  std::set<std::pair<Seat, u64>> pages_;  // Whose last read failed, in any opening.
  std::set<Seat> seats_;
  bool unconfirmed_ = false;
};

}  // namespace weft
