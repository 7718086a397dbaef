// Any bytes as a manifest, given the right header, are refused or survive a round trip.
#include <algorithm>

#include "lib/base/check.h"
#include "lib/base/hash.h"
#include "lib/store/manifest.h"

namespace weft {
namespace {

bool same_record(const JournalRecord& a, const JournalRecord& b) {
  return a.id == b.id && a.start == b.start && a.holds_manifest == b.holds_manifest;
}

bool same_change(const Change& a, const Change& b) {
  return a.position == b.position && a.lane == b.lane && a.checksum == b.checksum;
}

bool same_move(const MovedSegment& a, const MovedSegment& b) {
  return a.id == b.id && a.segment == b.segment && a.place == b.place;
}

bool same_logged(const LoggedBlock& a, const LoggedBlock& b) {
  return a.block == b.block && a.serial == b.serial && a.checksum == b.checksum;
}

bool same_update(const Update& a, const Update& b) {
  return a.shape == b.shape && a.stripe == b.stripe && a.direct == b.direct &&
         std::ranges::equal(a.changes, b.changes, same_change) &&
         std::ranges::equal(a.moves, b.moves, same_move) && a.settled == b.settled &&
         (a.settled.empty() || a.settled_through == b.settled_through);
}

}  // namespace
}  // namespace weft

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  constexpr u64 kJournal = 0x6a6a6a6a6a6a6a6a;
  (void)decode_manifest(kJournal, {data, size});
  Encoder hashed;
  hashed.fixed(size + 20, 4);
  hashed.raw({data, size});
  Encoder whole;
  whole.fixed(kJournal, 8);
  whole.fixed(hash(hashed.bytes(), kJournal), 8);
  whole.raw(hashed.bytes());
  const std::optional<Manifest> manifest = decode_manifest(kJournal, whole.bytes());
  if (!manifest) return 0;

  Encoder updates;
  for (const Update& update : manifest->updates) update.encode(updates);
  for (const LoggedBlock& logged : manifest->logged) logged.encode_as_item(updates);
  const Buffer again =
      encode_manifest(kJournal, manifest->sequence, manifest->records, updates.bytes());
  WEFT_CHECK(again.size() <=
             manifest_blocks(updates.bytes().size(), manifest->records.size()) * kBlockSize);
  const std::optional<Manifest> second = decode_manifest(kJournal, again.bytes());
  WEFT_CHECK(second && second->sequence == manifest->sequence);
  WEFT_CHECK(std::ranges::equal(second->records, manifest->records, same_record));
  WEFT_CHECK(std::ranges::equal(second->updates, manifest->updates, same_update));
  WEFT_CHECK(std::ranges::equal(second->logged, manifest->logged, same_logged));
  return 0;
}
