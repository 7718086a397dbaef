#include "lib/array/state/state.h"

#include <algorithm>

namespace weft {
namespace {

constexpr u64 kExtensionTag = 1;
constexpr u64 kFormat2Tag = 2;

// One description of the fields serves both directions.
class FieldWriter {
 public:
  explicit FieldWriter(Encoder& out) : out_(out) {}

  template <typename T>
  void operator()(const T& value, u64 /*most*/ = 0) {
    if constexpr (requires { value.value; }) {
      out_.number(value.value);
    } else {
      out_.number(static_cast<u64>(value));
    }
  }
  void operator()(const std::string& text) { out_.text(text); }
  void operator()(const Uuid& uuid) { uuid.encode(out_); }
  template <typename T>
  bool present(const std::optional<T>& value) {
    out_.number(value ? 1 : 0);
    return value.has_value();
  }

 private:
  Encoder& out_;
};

class FieldReader {
 public:
  explicit FieldReader(Decoder& in) : in_(in) {}

  template <typename T>
  void operator()(T& value, u64 most = ~u64{0}) {
    if constexpr (requires { value.value; }) {
      (*this)(value.value, most);
    } else {
      value = static_cast<T>(in_.number(most));
    }
  }
  void operator()(std::string& text) { text = in_.text(); }
  void operator()(Uuid& uuid) { uuid = Uuid::decode(in_); }
  template <typename T>
  bool present(std::optional<T>& value) {
    if (in_.number(1) == 1) value.emplace();
    return value.has_value();
  }

 private:
  Decoder& in_;
};

void member_fields(auto& field, auto& id) {
  field(id.uuid);
  field(id.path);
  field(id.size);
  field(id.presence, static_cast<u64>(Presence::kFailed));
  field(id.left);
  field(id.admitted, kMaxSequence);
  if (field.present(id.behind)) field(*id.behind, kMaxSequence);
  if (field.present(id.replaces)) field(*id.replaces, kMaxMemberIds - 1);
  field(id.errors.read);
  field(id.errors.write);
  field(id.errors.checksum);
}

void outcome_fields(auto& field, auto& outcome) {
  field(outcome.kind, static_cast<u64>(JobKind::kUpgrade));
  field(outcome.failure);
  field(outcome.damaged_blocks);
  field(outcome.repaired_blocks);
  field(outcome.lost_blocks);
}

void progress_fields(auto& field, auto& progress) {
  field(progress.shape, 1);
  field(progress.level, kMaxMembers);
  field(progress.cursor);
}

void ancestor_fields(auto& field, auto& ancestor) {
  field(ancestor.activation);
  field(ancestor.until, kMaxSequence);
}

// What a reader that ignores the extension is told instead. It has one restore for everything.
struct Fallback {
  RestoreProgress restored;
  bool damaged_table = false;  // It must look at every stripe.
};

Fallback fallback_for(const State& state) {
  Fallback fallback;
  bool behind = false;
  for (const auto& [id, member] : state.members) {
    fallback.damaged_table = fallback.damaged_table || member.damaged_table;
    behind = behind || (member.presence == Presence::kIn && member.behind);
  }
  if (!behind && state.unrepaired.empty()) fallback.restored = state.restored;
  return fallback;
}

void encode_ranges(Encoder& out, const RangeSet& set) {
  out.number(set.ranges().size());
  for (const Range& range : set.ranges()) {
    out.number(range.offset);
    out.number(range.length);
  }
}

RangeSet decode_ranges(Decoder& in, size_t most = RangeSet::kMaxRanges) {
  RangeSet set(most);
  for (u64 left = in.number(most); left > 0; --left) {
    const u64 offset = in.number(u64{1} << 62);
    set.add({offset, in.number(u64{1} << 62)});
  }
  return set;
}

void extension_fields(auto& field, auto& state) {
  if (field.present(state.written)) field(*state.written, kMaxSequence);
  field(state.witnessed_from, kMaxSequence);
  field(state.migrated, kMaxSequence);
  progress_fields(field, state.restored);
  for (auto& [id, member] : state.members) {
    if (field.present(member.intact)) field(*member.intact, kMaxSequence);
    progress_fields(field, member.caught_up);
    field(member.damaged_table, 1);
    field(member.offline, 1);
    field(member.failing, static_cast<u64>(Symptom::kSlow));
  }
  field(state.migration.cancelled, 1);
  field(state.migration.blocks_before);
  field(state.repairs_held, 1);
  if (field.present(state.last_scrub)) {
    field(state.last_scrub->time);
    field(state.last_scrub->check_only, 1);
    field(state.last_scrub->damaged_blocks);
    field(state.last_scrub->repaired_blocks);
    field(state.last_scrub->lost_blocks);
  }
}

void format2_fields(auto& field, auto& state) {
  if (field.present(state.upgraded)) field(*state.upgraded);
  field(state.log.capacity, kMaxLoggedBlocks);
  field(state.log.second_half, 1);
}

void decode_damaged(Decoder& in, State& state) {
  for (u64 left = in.number(kMaxMemberIds); left > 0; --left) {
    const MemberId id(in.small(kMaxMemberIds - 1));
    RangeSet ranges = decode_ranges(in, kMaxDamagedRanges);
    if (in.require(state.members.contains(id) && !ranges.empty())) state.damaged[id] = ranges;
  }
}

// Without the extension, as little as possible is assumed.
void assume_extension(State& state, const Fallback& fallback) {
  state.migrated = state.moved;
  if (state.clean) {
    state.written = state.tail;
    state.witnessed_from = state.tail;
  }
  state.restored = fallback.restored;
  state.unrepaired = state.lost;
  if (fallback.damaged_table) state.unrepaired.add(range_of(state.all_blocks()));
}

void state_fields(auto& field, auto& state, auto& fallback) {
  field(state.name);
  field(state.secret);
  field(state.tail, kMaxSequence);
  field(state.generation);
  field(state.confirmed);
  field(state.revision);
  field(state.journal_id);
  field(state.activation);
  field(state.clean, 1);
  field(state.moved, kMaxSequence);
  field(state.migration.backward, 1);
  field(state.migration.cursor);
  progress_fields(field, fallback.restored);
  field(fallback.damaged_table, 1);
  if (field.present(state.scrub)) {
    field(state.scrub->check_only, 1);
    field(state.scrub->cursor);
    outcome_fields(field, state.scrub_findings);
  }
  field(state.paused, 1);
  if (field.present(state.last_job)) outcome_fields(field, *state.last_job);
}

std::vector<u8> encode_state(const State& state) {
  Encoder out;
  FieldWriter field(out);
  const Fallback fallback = fallback_for(state);
  state_fields(field, state, fallback);
  out.number(state.members.size());
  for (const auto& [id, member] : state.members) {
    field(id);
    member_fields(field, member);
  }
  encode_ranges(out, state.lost);
  out.number(state.shapes.size());
  for (const Shape& shape : state.shapes) shape.encode(out);
  out.number(kExtensionTag);
  extension_fields(field, state);
  encode_ranges(out, state.unrepaired);
  out.number(state.ancestors.size());
  for (const Ancestor& ancestor : state.ancestors) ancestor_fields(field, ancestor);
  state.disks.encode(out, [&state](MemberId id) { return state.members.contains(id); });
  out.number(state.damaged.size());
  for (const auto& [id, ranges] : state.damaged) {
    field(id);
    encode_ranges(out, ranges);
  }
  if (state.format == 1) return out.take();
  out.number(kFormat2Tag);
  format2_fields(field, state);
  out.number(state.log.blocks.size());
  for (const LoggedBlock& logged : state.log.blocks) logged.encode(out);
  return out.take();
}

}  // namespace

Blocks State::blocks_in(u32 shape) const {
  if (!migrating()) return all_blocks();
  const Blocks whole{ArrayBlock(0), ArrayBlock(shapes[shape].blocks)};
  const bool before = (shape == 1) != migration.backward;
  return whole.within(before ? Blocks{whole.first, migration.cursor}
                             : Blocks{migration.cursor, whole.end});
}

u32 State::shape_of(ArrayBlock block) const {
  return migrating() && (block < migration.cursor) != migration.backward ? 1 : 0;
}

std::optional<MemberId> State::id_of(const Uuid& member) const {
  for (const auto& [id, state] : members) {
    if (state.uuid == member) return id;
  }
  return std::nullopt;
}

std::optional<MemberId> State::replacement_of(MemberId id) const {
  for (const auto& [other, state] : members) {
    if (state.replaces == id) return other;
  }
  return std::nullopt;
}

bool State::is_spared(MemberId id) const {
  return has_spared_slot(id) && std::ranges::all_of(shapes, [&](const Shape& shape) {
           const std::optional<Slot> slot = shape.current.slot_of(id);
           return !slot || shape.current.spares(*slot);
         });
}

bool State::has_spared_slot(MemberId id) const {
  return std::ranges::any_of(shapes, [&](const Shape& shape) {
    const std::optional<Slot> slot = shape.current.slot_of(id);
    return slot && shape.current.spares(*slot);
  });
}

Slot State::slot_of(MemberId id) const {
  id = members.at(id).replaces.value_or(id);
  const Assignment& old = (migration.cancelled ? shapes.back() : shapes.front()).current;
  if (const std::optional<Slot> slot = old.slot_of(id)) return *slot;
  Slot slot(static_cast<u32>(old.members.size()));
  for (const MemberId added :
       (migration.cancelled ? shapes.front() : shapes.back()).current.members) {
    if (added == id) break;
    if (!old.slot_of(added)) ++slot;
  }
  return slot;
}

std::optional<MemberId> State::id_in(Slot slot) const {
  for (const auto& [id, state] : members) {
    if (!state.replaces && slot_of(id) == slot) return id;
  }
  return std::nullopt;
}

bool State::is_used(MemberId id) const {
  return std::ranges::any_of(shapes, [&](const Shape& shape) { return shape.uses(id); });
}

bool State::is_consistent() const {
  if (shapes.empty()) return false;
  for (const auto& [id, member] : members) {
    if (!is_used(member.replaces.value_or(id))) return false;
    if (member.replaces && members.at(*member.replaces).replaces) return false;
  }
  if (!migrating()) return true;
  const Shape& next = shapes[1];
  const Shape& old = shapes[migration.cancelled ? 1 : 0];
  if (migration.blocks_before > old.start_of(old.stripe_reaching(old.ring)).value) return false;
  return next.start_of(next.stripe_of(migration.cursor)) == migration.cursor &&
         migration.cursor <= next.start_of(next.end_stripe()) && next.blocks >= shapes[0].blocks;
}

std::vector<u8> State::encode() const {
  std::vector<u8> bytes = encode_state(*this);
  if (bytes.size() <= most_state_bytes(format)) return bytes;
  State bare = *this;
  for (auto& [id, member] : bare.members) member.path.clear();
  bare.disks = {};
  return encode_state(bare);
}

Result<State> State::decode(ConstBytes bytes) {
  Decoder in(bytes);
  FieldReader field(in);
  State state;
  Fallback fallback;
  state_fields(field, state, fallback);
  for (u64 left = in.number(kMaxMemberIds); left > 0; --left) {
    member_fields(field, state.members[MemberId(in.small(kMaxMemberIds - 1))]);
  }
  state.lost = decode_ranges(in);
  for (u64 left = in.number(2); left > 0; --left) {
    Result<Shape> shape = Shape::decode(in);
    WEFT_TRY(shape);
    for (const Assignment* assignment : {&shape->current, &shape->target}) {
      for (const MemberId id : assignment->members) in.require(state.members.contains(id));
    }
    state.shapes.push_back(std::move(*shape));
  }
  const bool extended = Decoder(in).number() == kExtensionTag;
  if (extended) {
    in.number();
    extension_fields(field, state);
    state.unrepaired = decode_ranges(in);
    state.ancestors.resize(in.number(kMaxAncestors));
    for (Ancestor& ancestor : state.ancestors) ancestor_fields(field, ancestor);
    state.disks = DiskTable::decode(in);
    decode_damaged(in, state);
  }
  if (extended && Decoder(in).number() == kFormat2Tag) {
    state.format = in.small(kFormat2Tag);
    format2_fields(field, state);
    state.log.blocks.resize(in.number(state.log.capacity));
    for (LoggedBlock& logged : state.log.blocks) logged = LoggedBlock::decode(in);
  }
  if (!in.ok() || !state.is_consistent())
    return fail(Errc::kCorrupt, "its label contradicts itself");
  if (!extended) assume_extension(state, fallback);
  return state;
}

}  // namespace weft
