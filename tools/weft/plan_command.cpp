#include "tools/weft/plan_command.h"

#include <algorithm>
#include <charconv>
#include <utility>

#include "lib/base/text.h"
#include "lib/base/text_file.h"
#include "lib/plan/cost.h"
#include "lib/plan/derive.h"

namespace weft {
namespace {

constexpr u32 kMostChoices = 6;  // Parities for which --all lists every combination.
constexpr u32 kWidestPicture = 10;
constexpr size_t kLineLength = 100;

Result<Bits> parse_list(std::string_view flag, std::string_view text, std::string_view what,
                        u32 limit) {
  Bits list;
  while (!text.empty()) {
    const std::string_view item = text.substr(0, text.find_first_of(", "));
    text.remove_prefix(std::min(item.size() + 1, text.size()));
    if (item.empty()) continue;
    const char* end = item.data() + item.size();
    u32 first = 0;
    std::from_chars_result parsed = std::from_chars(item.data(), end, first);
    u32 last = first;
    if (parsed.ec == std::errc() && parsed.ptr != end && *parsed.ptr == '-') {
      parsed = std::from_chars(parsed.ptr + 1, end, last);
    }
    if (parsed.ec != std::errc() || parsed.ptr != end || first > last || last >= limit) {
      return fail(Errc::kInvalid, "{} takes {} from 0 to {}, singly or as ranges like 0-{}; not {}",
                  flag, what, limit - 1, limit - 1, excerpt(item));
    }
    for (u32 index = first; index <= last; ++index) list.set(index);
  }
  return list;
}

Result<Request> parse_request(const PlanOptions& options) {
  Request request;
  const auto parse = [&](std::string_view flag, std::string_view text, Bits& list) -> Status {
    const bool of_data = &list == &request.read || &list == &request.dirty;
    const Result<Bits> parsed =
        of_data ? parse_list(flag, text, "data elements", options.code->data_elements())
                : parse_list(flag, text, "positions", options.code->positions());
    WEFT_TRY(parsed);
    list = *parsed;
    return {};
  };
  WEFT_TRY(parse("--read", options.read, request.read));
  WEFT_TRY(parse("--write", options.write, request.dirty));
  WEFT_TRY(parse("--repair", options.repair, request.repair));
  WEFT_TRY(parse("--lost", options.lost, request.lost));
  WEFT_TRY(parse("--cached", options.cached, request.cached));
  if (!(request.read | request.dirty | request.repair).any()) {
    return fail(Errc::kInvalid,
                "nothing to plan; name data elements, as in --read 0 or --write 0,2");
  }
  request.unwritable = request.lost - request.repair;
  request.lost |= request.repair;
  return request;
}

// The first name is the default.
template <typename Choice>
Result<Choice> parse_choice(std::string_view flag, std::string_view text,
                            const std::array<std::string_view, 4>& names) {
  const auto found = text.empty() ? names.begin() : std::ranges::find(names, lower(trim(text)));
  if (found != names.end()) return static_cast<Choice>(found - names.begin());
  return fail(Errc::kInvalid, "{} takes {}, {}, {} or {}; not {}", flag, names[0], names[1],
              names[2], names[3], excerpt(text));
}

template <typename Items, typename Show>
std::string list_of(const Items& items, std::string_view separator, Show show) {
  std::string text;
  std::string_view before;
  for (const auto& item : items) {
    text.append(before).append(show(item));
    before = separator;
  }
  return text;
}

std::string numbers(const Bits& list) {
  return list_of(list, ", ", [](u32 index) { return std::to_string(index); });
}

Bits written(const Plan& plan) {
  Bits positions;
  for (const Output& output : plan.writes) positions.set(output.index);
  return positions;
}

Status check_possible(const Plan& plan) {
  if (plan.unreadable.any()) {
    return fail(Errc::kRefused,
                "too much is lost to compute data element {}; take positions out of --lost",
                numbers(plan.unreadable));
  }
  if (plan.refused) {
    return fail(Errc::kRefused,
                "too much is lost for this write: its parity cannot be brought up to date, or it "
                "could not be read back; take positions out of --lost");
  }
  return {};
}

// Breaks a line at spaces, indenting what follows.
std::string wrap(std::string line, size_t indent) {
  for (size_t start = 0; line.size() - start > kLineLength;) {
    const size_t space = line.rfind(' ', start + kLineLength);
    line.replace(space, 1, "\n" + std::string(indent, ' '));
    start = space + 1;
  }
  return line + "\n";
}

class PlanPrinter {
 public:
  PlanPrinter(const CodePtr& code, Request request, Tuning tuning)
      : equations_(code),
        code_(*code),
        request_(std::move(request)),
        tuning_(std::move(tuning)),
        plan_(derive_plan(equations_, request_, tuning_)) {}

  [[nodiscard]] const Plan& plan() const { return plan_; }

  [[nodiscard]] std::string json(bool all) const {
    std::string text = "{" + json_fields(plan_);
    if (all) {
      text += ", \"strategies\": [" + list_of(strategies(), ", ", [&](const Variant& variant) {
                return fmt::format(R"({{"strategy": "{}", {}}})", variant.label,
                                   json_fields(variant.plan));
              });
      text += "], \"choices\": [" +
              list_of(choices(open_parities()), ", ",
                      [&](const Variant& variant) {
                        return fmt::format(R"({{"computed": [{}], {}}})", numbers(variant.computed),
                                           json_fields(variant.plan));
                      }) +
              "]";
    }
    return text + "}\n";
  }

  [[nodiscard]] std::string text(bool all) const {
    std::string text = fmt::format(
        "Code     {} at width {}: {} data elements in {} positions, {} to a strip; tolerance {}\n"
        "Names    dN is data element N, pN the parity at position N; ' marks new contents\n",
        code_.name(), code_.width(), code_.data_elements(), code_.positions(), code_.elements(),
        code_.tolerance());
    if (code_.width() <= kWidestPicture) text += "\n" + picture();
    text += "\n" + wrap("Read     " + names(plan_.reads), 9);
    std::string heading = "Compute  ";
    for (const std::string& sum : sums()) {
      text += wrap(heading + sum, 13);
      heading.assign(heading.size(), ' ');
    }
    text += wrap("Write    " + names(written(plan_)), 9);
    const Cost cost = cost_of(code_, request_, plan_);
    text += fmt::format(
        "Cost     commands {}, xor {}, buffers {}, elements read {}, written {} ({}, for least "
        "{})\n",
        cost.commands, cost.xors, cost.buffers, plan_.reads.count(), plan_.writes.size(),
        kStrategyNames[static_cast<u8>(tuning_.strategy)],
        kObjectiveNames[static_cast<u8>(tuning_.objective)]);
    if (!all) return text;
    text += table("strategy", strategies());
    if (const Bits open = open_parities(); open.any()) {
      const auto heading_of = [&](u32 position) { return fmt::format("{:<5}", name(position)); };
      text += table(open.count() <= kMostChoices ? list_of(open, " ", heading_of) : "parities",
                    choices(open));
      text += "PI increments the old parity; PC computes it from the data.\n";
    }
    return text;
  }

 private:
  struct Variant {
    std::string label;
    Bits computed;
    Plan plan;
  };

  [[nodiscard]] Plan computing(const Bits& computed) const {
    return derive_plan(equations_, request_, {.computed = computed});
  }

  [[nodiscard]] std::vector<Variant> strategies() const {
    std::vector<Variant> variants;
    for (const std::string_view name : kStrategyNames) {
      const Tuning tuning{static_cast<Strategy>(variants.size()), tuning_.objective};
      variants.push_back({std::string(name), {}, derive_plan(equations_, request_, tuning)});
    }
    return variants;
  }

  // The parities for which increment and compute differ.
  [[nodiscard]] Bits open_parities() const {
    const Plan increment = computing({});
    const Plan compute = computing(written(plan_));
    Bits open;
    for (size_t i = 0; i < increment.writes.size(); ++i) {
      if (increment.writes[i].terms != compute.writes[i].terms) open.set(increment.writes[i].index);
    }
    return open;
  }

  [[nodiscard]] std::vector<Variant> choices(const Bits& open) const {
    if (open.count() > kMostChoices) {
      return {{"all PI", {}, computing({})}, {"all PC", open, computing(open)}};
    }
    std::vector<Variant> variants(size_t{1} << open.count());
    for (size_t mask = 0; mask < variants.size(); ++mask) {
      Variant& variant = variants[mask];
      u32 bit = open.count();
      for (const u32 position : open) {
        --bit;
        if ((mask >> bit & 1) != 0) variant.computed.set(position);
      }
      variant.label =
          list_of(open, " ", [&](u32 at) { return variant.computed.test(at) ? "PC   " : "PI   "; });
      variant.plan = computing(variant.computed);
    }
    return variants;
  }

  [[nodiscard]] std::string json_fields(const Plan& plan) const {
    const Cost cost = cost_of(code_, request_, plan);
    return fmt::format(R"("reads": [{}], "writes": [{}], "commands": {}, "xor": {}, "buffers": {})",
                       numbers(plan.reads), numbers(written(plan)), cost.commands, cost.xors,
                       cost.buffers);
  }

  [[nodiscard]] std::string table(std::string_view heading,
                                  const std::vector<Variant>& variants) const {
    const size_t width = std::max<size_t>(heading.size(), 10);
    const auto line = [&](std::string_view label, auto commands, auto xors, auto buffers,
                          auto elements, std::string_view reads) {
      return wrap(fmt::format("{:<{}} {:>8} {:>6} {:>8} {:>9}  {}", label, width, commands, xors,
                              buffers, elements, reads),
                  width + 37);
    };
    std::string text = "\n" + line(heading, "commands", "xor", "buffers", "elements", "reads");
    for (const Variant& variant : variants) {
      const Cost cost = cost_of(code_, request_, variant.plan);
      text += line(variant.label, cost.commands, cost.xors, cost.buffers, cost.elements,
                   names(variant.plan.reads));
    }
    return text;
  }

  [[nodiscard]] std::string name(u32 position) const {
    if (code_.is_home(position)) return fmt::format("d{}", code_.column(position)[0].index);
    return fmt::format("p{}", position);
  }

  [[nodiscard]] std::string names(const Bits& positions) const {
    return positions.any() ? list_of(positions, " ", [&](u32 position) { return name(position); })
                           : "nothing";
  }

  [[nodiscard]] std::string picture() const {
    const Bits writes = written(plan_);
    std::string text;
    for (u32 row = 0; row < code_.elements(); ++row) {
      std::string line = row == 0 ? "Stripe   " : "         ";
      for (u32 position = row; position < code_.positions(); position += code_.elements()) {
        const std::string marks =
            fmt::format("{}{}{}{}", request_.lost.test(position) ? "x" : "",
                        request_.cached.test(position) ? "c" : "",
                        plan_.reads.test(position) ? "R" : "", writes.test(position) ? "W" : "");
        line += fmt::format("|{:<8}", fmt::format(" {} {}", name(position), marks));
      }
      text += line + "|\n";
    }
    return text + "         a column is a strip; R read, W written, x lost, c cached\n";
  }

  [[nodiscard]] std::string sum(const Output& output) const {
    if (output.terms.empty()) return "0";
    return list_of(output.terms, " + ", [&](const Term& term) {
      const u32 index = term.operand.index;
      return (term.coefficient == 1 ? "" : fmt::format("0x{:02x}*", term.coefficient)) +
             (term.operand.fresh ? fmt::format("d{}'", index) : name(index));
    });
  }

  // Leaves out what is read or written as it is.
  [[nodiscard]] std::vector<std::string> sums() const {
    std::vector<std::string> lines;
    const auto add = [&](const std::string& result, const Output& output) {
      if (sum(output) != result) lines.push_back(result + " = " + sum(output));
    };
    for (const Output& output : plan_.data) add(fmt::format("d{}", output.index), output);
    for (const Output& output : plan_.writes) add(name(output.index) + "'", output);
    if (lines.empty()) lines.emplace_back("nothing");
    return lines;
  }

  Equations equations_;
  const Code& code_;
  Request request_;
  Tuning tuning_;
  Plan plan_;
};

}  // namespace

Result<std::string> plan_command(const PlanOptions& options) {
  const Result<Request> request = parse_request(options);
  WEFT_TRY(request);
  const auto strategy = parse_choice<Strategy>("--strategy", options.strategy, kStrategyNames);
  WEFT_TRY(strategy);
  const auto objective = parse_choice<Objective>("--objective", options.objective, kObjectiveNames);
  WEFT_TRY(objective);

  const PlanPrinter report(options.code, *request, {*strategy, *objective});
  WEFT_TRY(check_possible(report.plan()));
  if (const Bits failed = report.plan().unrepaired & request->repair; failed.any()) {
    return fail(Errc::kRefused,
                "too much is lost to repair position {}; take positions out of --lost",
                numbers(failed));
  }
  return options.json ? report.json(options.all) : report.text(options.all);
}

}  // namespace weft
