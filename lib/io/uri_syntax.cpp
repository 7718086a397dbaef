// liburiparser is strict, so it is given a quoted text, in which all but the delimiters is escaped,
// '%' too. Unquoting a part then gives back exactly what was written.
#include "lib/io/uri_syntax.h"

#include <fmt/core.h>
#include <uriparser/Uri.h>

#include "lib/base/check.h"
#include "lib/base/units.h"

namespace weft {
namespace {

std::string quote_except(std::string_view text, std::string_view delimiters) {
  std::string quoted;
  for (const char c : text) {
    const bool plain = (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
    if (plain || delimiters.find(c) != std::string_view::npos) {
      quoted += c;
    } else {
      quoted += fmt::format("%{:02X}", static_cast<u8>(c));
    }
  }
  return quoted;
}

std::string unquote(std::string text) {
  text.resize(uriUnescapeInPlaceA(text.data()) - text.data());
  return text;
}

std::string unquote(UriTextRangeA range) {
  return unquote(std::string(range.first, range.afterLast));
}

class ParsedUri {
 public:
  explicit ParsedUri(std::string text)
      : text_(std::move(text)),
        ok_(uriParseSingleUriA(&uri_, text_.c_str(), nullptr) == URI_SUCCESS) {}
  ParsedUri(const ParsedUri&) = delete;
  ParsedUri& operator=(const ParsedUri&) = delete;
  ~ParsedUri() {
    if (ok_) uriFreeUriMembersA(&uri_);
  }

  explicit operator bool() const { return ok_; }
  const UriUriA* operator->() const { return &uri_; }

 private:
  std::string text_;  // `uri_` points into it.
  UriUriA uri_{};
  bool ok_;
};

// Only the first ':' and the first '@' delimit anything, and ';' only in the query.
std::string quote_uri(std::string_view text) {
  const size_t colon = text.find(':');
  const size_t at = text.find('@');
  const size_t query = text.find('?');
  std::string quoted;
  for (size_t i = 0; i < text.size(); ++i) {
    if (i == colon || i == at) {
      quoted += text[i];
    } else if (i > query && text[i] == ';') {
      quoted += '&';
    } else {
      quoted += quote_except(text.substr(i, 1), "+/?&=");
    }
  }
  return quoted;
}

std::vector<UriParameter> parameters_in(UriTextRangeA query) {
  std::vector<UriParameter> parameters;
  if (query.first == query.afterLast) return parameters;
  UriQueryListA* list = nullptr;
  WEFT_CHECK(uriDissectQueryMallocExA(&list, nullptr, query.first, query.afterLast,
                                      /*plusToSpace=*/URI_FALSE, URI_BR_DONT_TOUCH) == URI_SUCCESS);
  for (const UriQueryListA* item = list; item != nullptr; item = item->next) {
    parameters.push_back({item->key, item->value != nullptr ? item->value : ""});
  }
  uriFreeQueryListA(list);
  // liburiparser passes over empty parameters, which are mistakes.
  const std::string_view text(query.first, query.afterLast);
  if (text.starts_with('&') || text.find("&&") != std::string_view::npos) parameters.emplace_back();
  return parameters;
}

}  // namespace

std::optional<UriParts> split_uri(std::string_view text) {
  const ParsedUri uri(quote_uri(text));
  if (!uri) return std::nullopt;
  UriParts parts{.scheme = unquote(uri->scheme),
                 .user = unquote(uri->userInfo),
                 .host_and_port = unquote(uri->hostText),
                 .query = parameters_in(uri->query)};
  for (const UriPathSegmentA* segment = uri->pathHead; segment != nullptr;
       segment = segment->next) {
    if (segment != uri->pathHead) parts.path += '/';
    parts.path += unquote(segment->text);
  }
  return parts;
}

// What is in brackets passes as a name, since liburiparser refuses an IPv6 address with a zone.
std::optional<HostAndPort> split_host_and_port(std::string_view text) {
  std::string_view literal;
  if (text.starts_with('[')) {
    const size_t end = text.find(']');
    if (end == std::string_view::npos) return std::nullopt;
    literal = text.substr(1, end - 1);
    text.remove_prefix(end + 1);
    if (!text.empty() && !text.starts_with(':')) return std::nullopt;
  }
  const ParsedUri uri("//" + quote_except(literal, "") + quote_except(text, ":"));
  if (!uri) return std::nullopt;
  HostAndPort parts{.host = unquote(uri->hostText)};
  if (uri->portText.first != nullptr) parts.port = unquote(uri->portText);
  return parts;
}

std::optional<std::string> unescape_uri_part(std::string_view text) {
  std::string quoted = quote_except(text, "%");
  if (!ParsedUri(quoted) || quoted.find("%00") != std::string::npos) return std::nullopt;
  return unquote(std::move(quoted));
}

}  // namespace weft
