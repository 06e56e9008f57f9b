package value

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Path is the path of a file in a volume, which may hold any bytes. A JSON string
// cannot, so a path that is not UTF-8 travels as {"base64": "..."}.
type Path string

type rawPath struct {
	Base64 []byte `json:"base64"`
}

// UnmarshalText takes the bytes as they are.
func (p *Path) UnmarshalText(text []byte) error {
	if *p = Path(text); len(text) == 0 {
		return errors.New("it is empty: write a path from the volume's root")
	}
	return nil
}

// MarshalJSON implements json.Marshaler.
func (p Path) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(p)) {
		return json.Marshal(string(p))
	}
	return json.Marshal(rawPath{[]byte(p)})
}

// UnmarshalJSON reads both forms.
func (p *Path) UnmarshalJSON(data []byte) error {
	if !bytes.HasPrefix(data, []byte("{")) {
		return json.Unmarshal(data, (*string)(p))
	}
	var raw rawPath
	if err := json.Unmarshal(data, &raw); err != nil {
		return err
	}
	return p.UnmarshalText(raw.Base64)
}

// String quotes a path that could act on a terminal, or be taken for another or for two.
func (p Path) String() string {
	text := string(p)
	if quoted := strconv.Quote(text); quoted[1:len(quoted)-1] != text || strings.Contains(text, " ->") || strings.HasSuffix(text, " ") {
		return quoted
	}
	return text
}
