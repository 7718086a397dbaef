#include "lib/model/reliability.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <vector>

namespace weft {
namespace {

// A Markov chain that starts in state 0 and ends in loss.
class Chain {
 public:
  explicit Chain(u32 states) : states_(states) {}

  void add(u32 from, u32 to, double rate) { states_[from].rates[to] += rate; }
  void add_loss(u32 from, double rate) { states_[from].loss += rate; }

  // Folds the states into those before them, last first. It never subtracts, so it stays accurate
  // where loss is many orders of magnitude rarer than repair.
  double mean_time() && {
    for (auto last = static_cast<u32>(states_.size() - 1); last > 0; --last) {
      ChainState& gone = states_[last];
      gone.rates.erase(last);
      double out = gone.loss;
      for (const auto& [to, rate] : gone.rates) out += rate;
      for (u32 from = 0; from < last; ++from) {
        ChainState& state = states_[from];
        const auto way = state.rates.extract(last);
        if (way.empty()) continue;
        const double share = way.mapped() / out;
        state.time += share * gone.time;
        state.loss += share * gone.loss;
        for (const auto& [to, rate] : gone.rates) state.rates[to] += share * rate;
      }
    }
    return states_[0].time / states_[0].loss;
  }

 private:
  struct ChainState {
    std::map<u32, double> rates;
    double loss = 0;
    double time = 1;
  };
  std::vector<ChainState> states_;
};

// The members whose failure makes `down` failures worse.
double at_risk(const MemberRisk& members, u32 down) {
  return down == 0 ? members.count : members.group - std::min(members.group, down);
}

// Only one domain can be damaged without loss. It is down, or j of its members are being rebuilt,
// after their own failures or after its.
double single_parity(const MemberRisk& members, const DomainRisk& domains) {
  const u32 size = domains.size;
  const u32 down = 1;
  const double fatal = (domains.count - 1) * (size / members.mttf + 1 / domains.mttf);
  Chain chain(2 + 2 * size);
  chain.add(0, down + 1, members.count / members.mttf);
  chain.add(0, down, domains.count / domains.mttf);
  chain.add(down, down + 2 * size, 1 / domains.mttr);
  chain.add_loss(down, fatal);
  for (const u32 base : {down, down + size}) {
    const double rebuild = base == down ? members.mttr : domains.recovery;
    for (u32 j = 1; j <= size; ++j) {
      chain.add(base + j, j == 1 ? 0 : base + j - 1, j / rebuild);
      if (j < size) chain.add(base + j, base + j + 1, (size - j) / members.mttf);
      chain.add(base + j, down, 1 / domains.mttf);
      chain.add_loss(base + j, fatal);
    }
  }
  return std::move(chain).mean_time();
}

// The state is how many domains, and how many other members, are out.
double any_parity(const MemberRisk& members, const DomainRisk& domains) {
  const u32 tolerance = members.tolerance;
  const u32 most = std::min(tolerance / domains.strips, domains.count - 1);
  Chain chain((most + 1) * (tolerance + 1));
  for (u32 i = 0; i <= most; ++i) {
    for (u32 j = 0; i * domains.strips + j <= tolerance; ++j) {
      const u32 state = j * (most + 1) + i;
      const auto worsen = [&](u32 next_i, u32 next_j, double rate) {
        if (next_i > most || next_i * domains.strips + next_j > tolerance) {
          chain.add_loss(state, rate);
        } else {
          chain.add(state, next_j * (most + 1) + next_i, rate);
        }
      };
      const u32 out = std::min(i * (members.count / domains.count) + j, members.count);
      worsen(i, j + 1, (members.count - out) / members.mttf);
      worsen(i + 1, j, (domains.count - i) / domains.mttf);
      if (j > 0) chain.add(state, state - (most + 1), 1 / members.mttr);
      if (i > 0) chain.add(state, state - 1, 1 / (domains.mttr + domains.recovery));
    }
  }
  return std::move(chain).mean_time();
}

}  // namespace

double unavailability(const MemberRisk& members) {
  // In logarithms, since the terms can leave the range of a double in either direction.
  std::vector<double> logs{0};
  for (u32 down = 0; at_risk(members, down) > 0; ++down) {
    logs.push_back(logs.back() + std::log(at_risk(members, down) * members.mttr / members.mttf));
  }
  const double largest = std::ranges::max(logs);
  double all = 0;
  double beyond = 0;
  for (u32 down = 0; down < logs.size(); ++down) {
    all += std::exp(logs[down] - largest);
    if (down > members.tolerance) beyond += std::exp(logs[down] - largest);
  }
  return beyond / all;
}

double mttdl(const MemberRisk& members) {
  double step = 0;  // The mean time from one number of failures to the next.
  double total = 0;
  for (u32 down = 0; down <= members.tolerance; ++down) {
    step = members.mttf * (1 + step / members.mttr) / at_risk(members, down);
    total += step;
  }
  return std::min(total, std::numeric_limits<double>::max());
}

double mttdl_across_domains(const MemberRisk& members, const DomainRisk& domains) {
  return 1 / (1 / mttdl(members) + domains.count / domains.mttf);
}

double mttdl_orthogonal(const MemberRisk& members, const DomainRisk& domains) {
  const double others = domains.count - 1;
  const double by_member = 1 / members.mttf;
  const double by_domain = 1 / domains.mttf;
  Chain group(2);
  group.add(0, 1, domains.count * by_member);
  group.add(1, 0, 1 / members.mttr);
  group.add_loss(1, others * (by_member + by_domain));

  double harmonic = 0;  // The last of a domain's members is rebuilt after so many mean times.
  for (u32 i = 1; i <= domains.size; ++i) harmonic += 1.0 / i;
  Chain domain(3);
  domain.add(0, 1, domains.count * by_domain);
  domain.add(1, 2, 1 / domains.mttr);
  domain.add_loss(1, others * (domains.size * by_member + by_domain));
  domain.add(2, 0, 1 / (harmonic * domains.recovery));
  domain.add(2, 1, by_domain);
  domain.add_loss(2, others * (domains.size * by_member / harmonic + by_domain));
  return 1 / (domains.size / std::move(group).mean_time() + 1 / std::move(domain).mean_time());
}

double mttdl_declustered(const MemberRisk& members, const DomainRisk& domains) {
  const double time =
      members.tolerance == 1 ? single_parity(members, domains) : any_parity(members, domains);
  return std::isfinite(time) ? time : std::numeric_limits<double>::max();
}

}  // namespace weft
