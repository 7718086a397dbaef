#include "lib/array/stripe/internal/salvage.h"

#include <cstring>

#include "lib/runtime/buffer.h"

namespace weft {
namespace {

constexpr int kMostTrials = 256;

// Counts through the choices: for each strip, one of its guesses plus 1, or 0 for none.
bool advance(const Salvage& lane, std::vector<size_t>& choice) {
  for (size_t strip = 0; strip < choice.size(); ++strip) {
    if (++choice[strip] <= lane.guesses[strip].size()) return true;
    choice[strip] = 0;
  }
  return false;
}

bool compute(Plans& plans, Request request, const Contents& contents, u32 position, u8* into) {
  request.repair = {position};
  const ProgramPtr program = plans.program(request);
  if (program->plan->writes.empty() || program->plan->reads.any()) return false;
  const Output& output = program->plan->writes[0];
  if (!program->arithmetic) {
    const u8* source =
        output.terms.empty() ? zero_block() : contents[output.terms[0].operand.index];
    std::memcpy(into, source, kBlockSize);
    return true;
  }
  Contents sources;
  for (const Operand& operand : program->arithmetic->operands())
    sources.push_back(contents[operand.index]);
  program->arithmetic->run(sources, std::span(&into, 1), kBlockSize);
  return true;
}

}  // namespace

bool salvage_block(Plans& plans, const Salvage& lane, u32 position, Checksum checksum, u8* into) {
  std::vector<size_t> choice(lane.guesses.size());
  for (int trial = 0; trial < kMostTrials && advance(lane, choice); ++trial) {
    Request request = lane.known;
    Contents contents = lane.verified;
    for (size_t strip = 0; strip < choice.size(); ++strip) {
      for (u32 other = 0; choice[strip] > 0 && other < contents.size(); ++other) {
        const u8* guess = lane.guesses[strip][choice[strip] - 1][other];
        if (guess == nullptr || contents[other] != nullptr) continue;
        contents[other] = guess;
        request.cached.set(other);
      }
    }
    if (compute(plans, std::move(request), contents, position, into) &&
        Checksum::of(into) == checksum)
      return true;
  }
  return false;
}

}  // namespace weft
