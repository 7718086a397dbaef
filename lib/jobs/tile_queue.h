// The order in which a rebuild into spare space takes the tiles of hard disks. It does no I/O.
//
// Neighbouring tiles mostly need the same few survivors and the same spare. Taken in order they
// would leave the other members idle, unless memory held a whole period of the layout. So the queue
// gathers many, and hands out the one whose members have the least to do.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "lib/array/members/stripe_map.h"

namespace weft {

class TileQueue {
 public:
  // Stripes that lie one after another on the same members.
  struct Run {
    std::vector<Stripe> stripes;
    std::vector<MemberId> sources{};
    std::vector<MemberId> targets{};
    Bits avoided{};  // The strips not to read.
  };

  // Counts one stripe against its members from its launch, since their schedulers know of its
  // reads only when its entries are loaded, and of its writes only when those are done.
  class Claim {
   public:
    Claim(TileQueue& queue, const Run& run);
    Claim(const Claim&) = delete;
    Claim& operator=(const Claim&) = delete;
    ~Claim();

    [[nodiscard]] const Bits& avoided() const { return avoided_; }
    void note_reading() { release(sources_); }

   private:
    void release(std::vector<MemberId>& ids);

    TileQueue& queue_;
    Bits avoided_;
    std::vector<MemberId> sources_;
    std::vector<MemberId> targets_;
  };

  // Whether the order matters: if all is written to one member, that one sets the pace.
  static bool pays(const Membership& members, const Shape& shape);

  // A run is cut at `most_stripes`. `table_pages` bounds how far apart the runs may lie.
  TileQueue(const Membership& members, const Shape& shape, u64 most_stripes, u64 table_pages);

  // In ascending order.
  void add(Stripe stripe, const StripeMap& map);
  // Whether a run must be taken before `next` is added.
  [[nodiscard]] bool is_full(Stripe next) const;
  [[nodiscard]] bool empty() const { return runs_.empty(); }
  [[nodiscard]] u64 longest_run() const { return run_stripes_; }
  // The first stripe that waits here, or `next`.
  [[nodiscard]] Stripe first_or(Stripe next) const;
  Run take();

 private:
  struct Waiting {
    std::vector<Stripe> stripes;
    std::vector<std::pair<u32, MemberId>> sources;  // With their strips.
    std::vector<MemberId> targets;
    u32 spare_sources = 0;  // So many need not be read.
  };

  // In runs.
  struct MemberLoad {
    double backlog = 0;  // What it must do before it could begin another.
    double waiting = 0;  // What waits here for it, weighted.
    double as_source = 0;
  };

  [[nodiscard]] std::vector<MemberLoad> member_loads() const;
  static double cost_of(Waiting& run, const std::vector<MemberLoad>& loads);

  const Membership& members_;
  const Shape& shape_;
  u64 run_stripes_;
  u64 window_;                      // In stripes.
  std::map<Stripe, Waiting> runs_;  // By the first stripe that each could hold.
  std::vector<u64> waiting_ = std::vector<u64>(kMaxMemberIds);  // Strips, by member.
  std::vector<u64> claimed_ = std::vector<u64>(kMaxMemberIds);
};

}  // namespace weft
