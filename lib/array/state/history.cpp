#include "lib/array/state/history.h"

#include <algorithm>

namespace weft {
namespace {

// Oldest first. The present one has not ended.
std::vector<Ancestor> activations_of(const State& state) {
  std::vector<Ancestor> all = state.ancestors;
  all.push_back({state.activation, Sequence(kMaxSequence)});
  return all;
}

// These hold for the labels of any release. In one history, a checkpoint has one random journal id,
// and a generation is confirmed by one activation.
bool contradict(const State& ours, const State& theirs) {
  if (theirs.tail == ours.tail && theirs.journal_id != ours.journal_id) return true;
  return theirs.activation != ours.activation && theirs.generation == ours.generation &&
         theirs.confirmed == theirs.generation && ours.confirmed == ours.generation;
}

}  // namespace

Relation relate(const State& ours, const State& theirs) {
  if (contradict(ours, theirs)) return {Kinship::kParted, Sequence()};
  const std::vector<Ancestor> our_line = activations_of(ours);
  std::vector<Ancestor> their_line = activations_of(theirs);
  std::ranges::reverse(their_line);
  for (const Ancestor& their : their_line) {
    const auto our = std::ranges::find(our_line, their.activation, &Ancestor::activation);
    if (our == our_line.end()) continue;
    const Sequence shared = std::min(our->until, their.until);
    return {theirs.tail <= shared ? Kinship::kSame : Kinship::kParted, shared};
  }
  // Our list has every activation that took a checkpoint after this.
  const Sequence horizon = our_line[0].until;
  return {theirs.tail <= horizon ? Kinship::kUnknown : Kinship::kParted, horizon};
}

}  // namespace weft
