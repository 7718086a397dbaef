// Tells an array's own disks from copies of them, before it is assembled. Nothing here does I/O.
//
// A copy has the same labels, so what counts is where this machine last used each member. With no
// memory of that, each disk's own label says where it was. In order:
//
// 1. Of two labels from one activation, the later is from the disk that it went on writing to.
// 2. The hardware id, where both are known. Two paths with one id are one disk.
// 3. The path, and whether the label is from the machine's last activation. Either can mislead, so
//    one of them must speak for a disk and neither against it. Otherwise it cannot be known. The
//    activation says nothing against a later label: the array may have been on another machine.
//
// A disk that alone claims its slot, but is not where the member was, may be a rescued member or
// one of a set of copies. It is left out if it could belong with the copies that lost, or if it has
// been used without the disks that this machine last used. Nor is an older or parted copy of the
// whole array taken in their absence, unless it is named.
#pragma once

#include <string>
#include <vector>

#include "lib/array/last_use.h"
#include "lib/array/members/candidate.h"

namespace weft {

struct Selection {
  std::vector<Candidate> chosen{};     // At most one for each member.
  std::vector<std::string> ignored{};  // A sentence for each of the others.
  bool saw_copies = false;
};

// The candidates are of one array. With `only_known`, no disk is chosen whose hardware id is other
// than the remembered one. kRefused if it cannot be known which of two disks is a member that is
// in.
Result<Selection> select_originals(std::vector<Candidate> candidates, const ArrayChoice& choice,
                                   bool only_known);

// Why a disk that is not current may be a copy of its member, to follow "it"; or null. Catching it
// up would overwrite what may be someone's backup. It is one of the state's members.
const char* why_maybe_a_copy(const State& state, const Candidate& candidate, bool saw_copies);

enum class Match : u8 { kNo, kUnknown, kYes };
Match match_hardware(const std::string& a, const std::string& b);

}  // namespace weft
