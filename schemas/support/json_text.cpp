#include "schemas/support/json_text.h"

#include <iconv.h>

#include <algorithm>
#include <cstdint>
#include <string_view>

#include "schemas/support/error.h"
#include "schemas/support/numbers.h"

namespace canzona {
namespace {

using namespace std::string_view_literals;

/// JSON starts with ASCII, so without a byte-order mark the zero bytes give the encoding away.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.size() < 4) return nullptr;
  if (bytes.starts_with("\0\0"sv)) return "UTF-32BE";
  if (bytes.substr(2, 2) == "\0\0"sv) return "UTF-32LE";
  if (bytes.starts_with("\xfe\xff") || bytes[0] == '\0') return "UTF-16BE";
  if (bytes.starts_with("\xff\xfe") || bytes[1] == '\0') return "UTF-16LE";
  return nullptr;
}

std::string to_utf8(std::string bytes) {
  if (const char* encoding = wide_encoding(bytes)) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if (reinterpret_cast<std::intptr_t>(converter) == -1)
      reject("cannot decode {}; save it as UTF-8", encoding);
    std::string decoded(2 * bytes.size(), '\0');
    char* in = bytes.data();
    char* out = decoded.data();
    size_t in_left = bytes.size();
    size_t out_left = decoded.size();
    iconv(converter, &in, &in_left, &out, &out_left);
    iconv_close(converter);
    if (in_left != 0) reject("not JSON text: it starts like {} but does not decode as that", encoding);
    bytes = decoded.substr(0, decoded.size() - out_left);
  }
  while (bytes.starts_with("\xef\xbb\xbf")) bytes.erase(0, 3);
  if (bytes.find('\0') != std::string::npos) reject("not JSON text: it holds a zero byte");
  return bytes;
}

size_t string_end(std::string_view text, size_t quote) {
  size_t at = quote + 1;
  while (at < text.size() && text[at] != '"') at += text[at] == '\\' ? 2 : 1;
  return std::min(at + 1, text.size());
}

/// The length of the comment that `rest` starts with, or 0.
size_t comment_length(std::string_view rest) {
  if (rest.starts_with("//") || rest.starts_with('#'))
    return std::min(rest.find_first_of("\r\n"), rest.size());
  if (!rest.starts_with("/*")) return 0;
  const size_t close = rest.find("*/", 2);
  if (close == std::string_view::npos) reject("a /* comment is never closed");
  return close + 2;
}

size_t non_finite_length(std::string_view rest) {
  for (const std::string_view word : {"Infinity"sv, "-Infinity"sv, "NaN"sv}) {
    if (rest.starts_with(word)) return word.size();
  }
  return 0;
}

}  // namespace

StrictJson to_strict_json(std::string bytes) {
  const std::string decoded = to_utf8(std::move(bytes));
  const std::string_view text = decoded;
  StrictJson strict;
  std::string& out = strict.text;
  out.reserve(text.size());
  int depth = 0;
  for (size_t at = 0, length = 0; at < text.size(); at += length) {
    const char c = text[at];
    if (c == '"') {
      length = string_end(text, at) - at;
      out += text.substr(at, length);
    } else if (length = c == '/' || c == '#' ? comment_length(text.substr(at)) : 0; length > 0) {
      for (const char hidden : text.substr(at, length)) out += hidden == '\n' ? '\n' : ' ';
    } else if (length = c == 'I' || c == '-' || c == 'N' ? non_finite_length(text.substr(at)) : 0;
               length > 0) {
      out += fmt::format(R"({{"{}":"{}"}})", kNonFiniteKey, text.substr(at, length));
      ++strict.members;
    } else {
      length = 1;
      if (c == ':') ++strict.members;
      if ((c == '[' || c == '{') && ++depth > kMaxNesting)
        reject("nested deeper than the limit of {}", kMaxNesting);
      if (c == ']' || c == '}') {
        --depth;
        const size_t last = out.find_last_not_of(" \t\r\n");
        if (last != std::string::npos && out[last] == ',') out[last] = ' ';
      }
      out += c;
    }
  }
  if (out.find_first_not_of(" \t\r\n") == std::string::npos) reject("the file is empty");
  if (text.substr(text.find_first_not_of(" \t\r\n")).starts_with("```"))
    reject("the JSON is inside a Markdown code fence; remove the ``` lines");
  return strict;
}

}  // namespace canzona
