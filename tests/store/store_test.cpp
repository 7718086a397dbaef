// What lies on one member, and how its space is shared out.
#include "lib/array/members/admission.h"
#include "lib/array/state/range_set.h"
#include "lib/array/state/state.h"
#include "lib/base/hash.h"
#include "lib/store/label.h"
#include "lib/store/manifest.h"
#include "lib/store/table.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

TEST(Space, OverheadStaysWithinItsLimits) {
  const Geometry stripes =
      *Blueprint{.code = "raid0", .width = 2, .members = 2, .lanes = 16}.geometry();
  const auto overhead = [&](u64 member) { return member - *array_size(stripes, member) / 2; };
  EXPECT_LE(overhead(64 * kMiB), 64 * kMiB / 5);
  for (const u64 member : {100 * kGiB, kTiB, 64 * kTiB}) EXPECT_LE(overhead(member), member / 50);
  EXPECT_TRUE(array_size(stripes, 32 * kMiB).ok());
  EXPECT_FALSE(array_size(stripes, 32 * kMiB - 1).ok());
}

SIM_TEST(Labels, AnyOneCopyOpens) {
  const Blueprint plan;
  co_await create_and_start(world, plan, 40);
  world.expect(co_await world.stop(), "stop");
  Medium& medium = world.media[0];
  const Image whole = medium.image;
  const u64 back = (medium.size - kLabelZone) / kBlockSize;
  const std::vector<u64> copies{0, kMaxLabelSize / kBlockSize, back,
                                back + kMaxLabelSize / kBlockSize};
  for (const u64 kept : copies) {
    medium.image = whole;
    for (const u64 copy : copies) {
      if (copy != kept) medium.image.write(copy, zero_block(), 0);
    }
    const Result<Examination> found = co_await examine(world.open_disk(medium));
    EXPECT_EQ(found->good_copies, 1U);
    EXPECT_EQ(found->slot, Slot(0));
  }
}

TEST(Labels, ANewerFormatIsRefusedByName) {
  // The hash at byte 8 covers all from 16; the version is at 20, and the features at 24.
  for (const auto& [at, cause] :
       {std::pair(20, "format version 3"), std::pair(24, "features 0x2")}) {
    const Buffer bytes = encode_label({.areas = Areas::within(kGiB, 100), .applied = Sequence(1)});
    ASSERT_TRUE(decode_label(bytes.bytes()).ok());
    bytes.data()[at] += 2;
    EXPECT_EQ(decode_label(bytes.bytes()).error().code, Errc::kCorrupt);
    const u64 checksum =
        hash(bytes.bytes().first(Decoder(bytes.bytes().subspan(16)).fixed(4)).subspan(16));
    std::memcpy(bytes.data() + 8, &checksum, sizeof checksum);
    const Error error = decode_label(bytes.bytes()).error();
    EXPECT_EQ(error.code, Errc::kUnsupported);
    EXPECT_TRUE(mentions(error, cause)) << error.message;
  }
}

SIM_TEST(Labels, FieldsThatALaterVersionAppendsAreIgnored) {
  const Blueprint plan;
  co_await create_and_start(world, plan, 40);
  world.expect(co_await world.stop(), "stop");
  const DiskPtr disk = world.open_disk(world.media[0]);
  Result<FoundLabel> found = co_await read_label(*disk);
  Encoder longer;
  longer.raw(found->label.state);
  longer.fixed(7, 1);
  found->label.state = longer.bytes();
  const Buffer bytes = encode_label(found->label);
  const auto length = static_cast<u32>(Decoder(bytes.bytes().subspan(16)).fixed(4) + 3);
  std::memcpy(bytes.data() + 16, &length, sizeof length);
  const u64 checksum = hash(bytes.bytes().first(length).subspan(16));
  std::memcpy(bytes.data() + 8, &checksum, sizeof checksum);
  EXPECT_EQ(State::decode(decode_label(bytes.bytes())->state)->name, "sim");
}

// As release 1.0.0 reads it, and so would write it again.
State without_extension(const State& state) {
  const std::vector<u8> bytes = state.encode();
  for (size_t length = 0;; ++length) {
    if (const Result<State> read = State::decode(std::span(bytes).first(length))) return *read;
  }
}

FORMAT_1_TEST(Labels, TheStateIsSafeWithoutItsExtension) {
  const Blueprint plan;
  co_await create_and_start(world, plan, 40);
  world.expect(co_await world.stop(), "stop");
  const Candidate image = *co_await read_candidate(world.open_disk(world.media[0]));
  State state = image.state;
  state.tail += 10;
  state.restored = {.level = 1, .cursor = Stripe(5)};
  EXPECT_EQ(without_extension(state).restored.level, 1U);
  state.members.at(MemberId(1)).behind = Sequence(1);
  EXPECT_EQ(without_extension(state).restored.level, 0U);
  EXPECT_EQ(State::decode(state.encode())->restored.level, 1U);

  // Writes that 1.0.0 made meanwhile may have left no witness against an older image.
  for (const bool dropped : {false, true}) {
    State later = dropped ? without_extension(state) : state;
    later.written = later.members.at(MemberId(0)).behind = later.members.at(MemberId(0)).intact =
        later.tail;
    StateMachine machine(later);
    machine.admit(MemberId(0), *image.disk, trust_in(later, image), later.tail + 1);
    later = machine.state();
    EXPECT_EQ(later.members.at(MemberId(0)).intact.has_value(), !dropped);
  }
}

// Three levels, in a cache of a few pages, so that every kind of page is evicted dirty.
FORMAT_1_TEST(ChecksumTable, ACutLeavesTheLastCheckpointAndAStalePageIsNeverBelieved) {
  constexpr u64 kEntries = 40'000'000;
  const Areas areas{.data_blocks = kEntries};
  Medium& medium = world.add_medium(kTiB);
  PageCache cache;
  cache.resize(8 * kBlockSize);
  std::map<u64, u64> saved;
  Pointer root;
  Sequence applied(1);
  u64 damaged = 0;
  const PageSink count_damage = [&](const PageDamage&) { ++damaged; };
  Image first_image;
  for (u64 round = 0; round < 8; ++round) {
    Channel channel(world.open_disk(medium), [] {});
    ChecksumTable table(channel, cache, areas, root, applied, count_damage);
    for (const auto& [at, value] : saved) {
      const BlockEntry entry = co_await table.get(MemberBlock(at));
      EXPECT_EQ(entry.checksum.value, value);
    }
    std::map<u64, u64> changed = saved;
    for (int i = 0; i < 50; ++i) {
      const u64 at = world.random.below(60) * (kEntries / 60);
      const BlockEntry entry{{changed[at] = 2 + world.random.below(1000)}, applied};
      co_await table.set(MemberBlock(at), entry);
    }
    co_await table.write_dirty();
    co_await channel.flush();
    if (round % 2 == 1) continue;  // The label never learns of it.
    table.seal(++applied);
    root = table.root();
    saved = changed;
    if (round == 0) first_image = medium.image;
  }
  EXPECT_EQ(damaged, 0U);

  medium.image = first_image;
  Channel channel(world.open_disk(medium), [] {});
  ChecksumTable table(channel, cache, areas, root, applied, count_damage);
  const BlockEntry unset = co_await table.get(MemberBlock(5));
  EXPECT_EQ(unset.checksum, Checksum::lost());
  const MemberBlock occupied =
      co_await table.find(MemberBlock(9000), MemberBlock(kEntries), ScanFilter::occupied());
  EXPECT_EQ(occupied, MemberBlock(9000));
  EXPECT_EQ(damaged, 1U);
}

TEST(Manifest, RoundTripsAndBelongsToOneJournal) {
  const Update update{.shape = 1,
                      .stripe = Stripe(u64{1} << 40),
                      .direct = true,
                      .changes = {{0, 0, Checksum::zero()},
                                  {0, 1, Checksum::zero()},
                                  {0, 2, {77}},
                                  {3, 9, Checksum::lost()}}};
  Encoder encoded;
  update.encode(encoded);
  const std::vector<JournalRecord> records{{MemberId(4), 1234, true}};
  const Buffer bytes = encode_manifest(99, Sequence(7), records, encoded.bytes());
  const Manifest manifest = decode_manifest(99, bytes.bytes()).value_or(Manifest());
  ASSERT_EQ(manifest.updates.size(), 1U);
  EXPECT_EQ(manifest.sequence, Sequence(7));
  EXPECT_EQ(manifest.records[0].start, 1234U);
  EXPECT_EQ(manifest.updates[0].stripe, update.stripe);
  ASSERT_EQ(manifest.updates[0].changes.size(), 4U);
  EXPECT_EQ(manifest.updates[0].changes[2].checksum.value, 77U);
  EXPECT_EQ(manifest.updates[0].changes[3].lane, 9U);
  EXPECT_FALSE(decode_manifest(98, bytes.bytes()));
  bytes.data()[30] ^= 1;
  EXPECT_FALSE(decode_manifest(99, bytes.bytes()));
}

TEST(RangeSet, IsExactUntilFullAndThenOnlyGrows) {
  Random random(1);
  for (const u64 space : {200, 20'000}) {
    RangeSet set;
    std::vector<bool> model(space + 4);
    for (int step = 0; step < 4000; ++step) {
      const Range range{random.below(space), random.between(1, 4)};
      const bool adding = !random.one_in(3);
      adding ? set.add(range) : set.remove(range);
      for (u64 i = 0; i < range.length; ++i) model[range.offset + i] = adding;
    }
    std::vector<bool> held(space + 4);
    for (const Range& range : set.ranges()) {
      for (u64 i = 0; i < range.length; ++i) held[range.offset + i] = true;
    }
    EXPECT_LE(set.ranges().size(), RangeSet::kMaxRanges);
    EXPECT_EQ(held == model, space == 200);
    for (u64 i = 0; i < space; ++i) EXPECT_TRUE(held[i] || !model[i]);
  }
}

}  // namespace
}  // namespace weft::sim
