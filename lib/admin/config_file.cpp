#include "lib/admin/config_file.h"

#include <toml++/toml.h>

#include <algorithm>
#include <map>

#include "lib/base/text.h"
#include "lib/base/text_file.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr std::string_view kUuid = "uuid";
constexpr std::string_view kMembers = "members";
// TOML holds only Unicode, so other paths are percent-encoded behind this.
constexpr std::string_view kEncoded = "file://";
constexpr size_t kNowhere = std::string_view::npos;

std::string path_literal(const std::string& path) {
  return double_quoted(printable(path) == path ? path
                                               : std::string(kEncoded) + percent_encode(path));
}

std::string path_from(const std::string& text) {
  return text.starts_with(kEncoded) ? percent_decode(text.substr(kEncoded.size())) : text;
}

std::string_view line_at(std::string_view text, size_t start) {
  return text.substr(start, text.find('\n', start) - start);
}

// Where a line and a column, which counts characters, lie in `text`.
size_t offset_of(std::string_view text, toml::source_position position) {
  size_t offset = 0;
  for (u32 line = 1; line < position.line && offset < text.size(); ++line) {
    offset = std::min(offset + line_at(text, offset).size() + 1, text.size());
  }
  for (u32 column = 1; column < position.column && offset < text.size(); ++column) {
    ++offset;
    while (offset < text.size() && (static_cast<u8>(text[offset]) & 0xc0) == 0x80) ++offset;
  }
  return offset;
}

size_t comment_start(std::string_view line) {
  char quote = 0;
  for (size_t i = 0; i < line.size(); ++i) {
    if (quote == 0 && line[i] == '#') return i;
    if (quote == 0 && (line[i] == '"' || line[i] == '\'')) {
      quote = line[i];
    } else if (line[i] == quote) {
      quote = 0;
    } else if (quote == '"' && line[i] == '\\') {
      ++i;
    }
  }
  return line.size();
}

// Empty unless the line begins "KEY =".
std::string_view key_of(std::string_view line) {
  const size_t equals = line.find_first_of("=#\"'[");
  return equals != kNowhere && line[equals] == '=' ? trim(line.substr(0, equals)) : "";
}

// Text that is pasted from a web page has no-break spaces. Within a value they stay.
std::string with_plain_spaces(std::string line) {
  constexpr std::string_view kNoBreak = "\xc2\xa0";
  for (size_t at = line.find(kNoBreak); at != kNowhere; at = line.find(kNoBreak, at)) {
    const std::string_view before = trim(std::string_view(line).substr(0, at));
    const size_t mark = before.find_first_of("=#\"'");
    if (mark != kNowhere && before.substr(mark) != "=") break;
    line.replace(at, kNoBreak.size(), " ");
  }
  return line;
}

// People write `cache-size = 64M` and `auto-rebuild = On`, which TOML wants in quotes.
std::string quote_bare_value(std::string_view line) {
  if (key_of(line).empty()) return std::string(line);
  const std::string_view rest = line.substr(line.find('=') + 1);
  const std::string_view value = trim(rest.substr(0, rest.find('#')));
  const bool number = value.find_first_not_of("0123456789_") == kNowhere;
  if (number || value == "true" || value == "false" || value.find_first_of("\"'[{") == 0) {
    return std::string(line);
  }
  const auto start = static_cast<size_t>(value.data() - line.data());
  return fmt::format("{}{}{}", line.substr(0, start), double_quoted(value),
                     line.substr(start + value.size()));
}

// A file's text as strict TOML, on the same lines.
struct Document {
  std::string text;
  toml::table table;
};

Result<Document> parse_document(std::string_view bytes, const std::string& file) {
  const Result<std::string> decoded = decode_text(bytes);
  if (!decoded) return fail(Errc::kInvalid, "{}: {}", file, decoded.error().message);
  Document document;
  std::string without_comments;  // Those may be in any code page.
  for (size_t start = 0; start < decoded->size();) {
    const std::string_view line = line_at(*decoded, start);
    const std::string mended = quote_bare_value(with_plain_spaces(std::string(line)));
    document.text += mended + '\n';
    without_comments += mended.substr(0, comment_start(mended)) + '\n';
    start += line.size() + 1;
  }
  try {
    document.table = toml::parse(without_comments);
  } catch (const toml::parse_error& error) {
    const u32 number = error.source().begin.line;
    const std::string_view line = line_at(document.text, offset_of(document.text, {number, 1}));
    const bool code_page = error.description().find("utf-8") != kNowhere;
    return fail(Errc::kInvalid, "{}:{}: {}: {}; {}", file, number,
                key_of(line).empty() ? trim(line) : key_of(line), error.description(),
                code_page ? "save the file as UTF-8" : "write one KEY = \"VALUE\" a line");
  }
  return document;
}

std::string proper_key(std::string_view key) {
  const Result<const Setting*> setting = find_setting(key);
  return setting ? std::string((*setting)->key) : lower(key);
}

Status read_members(const toml::node& node, Config& config) {
  const Error bad = fail(Errc::kInvalid, R"(members: write a list, like ["/dev/sdb", "/dev/sdc"])");
  if (!node.is_array()) return bad;
  for (const toml::node& item : *node.as_array()) {
    if (!item.is_string()) return bad;
    config.members.push_back(path_from(item.as_string()->get()));
  }
  return {};
}

Status read_entry(const std::string& key, const toml::node& node, Config& config) {
  if (key == kMembers) return read_members(node, config);
  std::string value;
  if (node.is_string()) {
    value = path_from(node.as_string()->get());
  } else if (node.is_integer()) {
    value = std::to_string(node.as_integer()->get());
  } else if (node.is_boolean()) {
    value = node.as_boolean()->get() ? "on" : "off";
  } else {
    return fail(Errc::kInvalid, "{}: write KEY = \"VALUE\", with no list and no [section]", key);
  }
  if (key != kUuid) return apply(config, {key, value});
  config.uuid = lower(trim(value));
  return {};
}

std::string with_edit(Document document, const ConfigEdit& edit) {
  std::string& text = document.text;
  for (const auto& [key, node] : document.table) {
    if (proper_key(key.str()) != edit.key || node.is_table()) continue;
    const size_t begin = offset_of(text, node.source().begin);
    return text.replace(begin, offset_of(text, node.source().end) - begin, edit.literal);
  }
  return fmt::format("{}{} = {}\n", text, edit.key, edit.literal);
}

}  // namespace

Result<Config> parse_config(std::string_view bytes, const std::string& file) {
  const Result<Document> document = parse_document(bytes, file);
  WEFT_TRY(document);
  std::multimap<u32, std::pair<std::string, const toml::node*>> by_line;
  for (const auto& [key, node] : document->table) {
    by_line.emplace(key.source().begin.line, std::pair(proper_key(key.str()), &node));
  }
  Config config;
  std::map<std::string, u32> seen;
  for (const auto& [line, entry] : by_line) {
    const auto& [key, node] = entry;
    Status read = read_entry(key, *node, config);
    if (const auto [first, fresh] = seen.emplace(key, line); !fresh) {
      read = fail(Errc::kInvalid, "{}: line {} sets it too; keep one", key, first->second);
    }
    if (!read) return fail(Errc::kInvalid, "{}:{}: {}", file, line, read.error().message);
  }
  return config;
}

Result<Config> load_config(const std::string& file) {
  const Result<std::string> bytes = read_small_file(file);
  WEFT_TRY(bytes);
  return parse_config(*bytes, file);
}

std::vector<ConfigEdit> edits_for(const std::vector<KeyValue>& assignments) {
  std::vector<ConfigEdit> edits;
  edits.reserve(assignments.size());
  for (const auto& [key, value] : assignments) edits.push_back({key, path_literal(value)});
  return edits;
}

std::vector<ConfigEdit> edits_to_remember(const std::string& uuid,
                                          const std::vector<std::string>& members) {
  std::string list = "[\n";
  for (const std::string& path : members) list += fmt::format("  {},\n", path_literal(path));
  return {{std::string(kUuid), double_quoted(uuid)}, {std::string(kMembers), list + "]"}};
}

Result<std::string> edit_config(std::string_view bytes, const std::vector<ConfigEdit>& edits,
                                const std::string& file) {
  std::string text(bytes.empty() ? "# See weft.toml(5). Weft keeps uuid and members up to date.\n"
                                 : bytes);
  for (const ConfigEdit& edit : edits) {
    Result<Document> document = parse_document(text, file);
    WEFT_TRY(document);
    text = with_edit(std::move(*document), edit);
  }
  WEFT_TRY(parse_config(text, file));
  return text;
}

Status stage_config(StagedFile& staged, const std::string& file,
                    const std::vector<ConfigEdit>& edits) {
  WEFT_TRY(staged.lock());
  const Result<std::string> bytes = read_small_file(file);
  WEFT_TRY(bytes);
  const Result<std::string> text = edit_config(*bytes, edits, file);
  WEFT_TRY(text);
  return staged.write(*text);
}

Status update_config(const std::string& file, const std::vector<ConfigEdit>& edits) {
  StagedFile staged(file);
  WEFT_TRY(stage_config(staged, file, edits));
  return staged.commit();
}

std::vector<std::string> member_paths(const Report& report) {
  std::vector<std::string> paths;
  for (const MemberReport& member : report.members) {
    if (!member.path.empty()) paths.push_back(member.path);
  }
  return paths;
}

}  // namespace weft
