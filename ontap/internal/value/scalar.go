package value

import (
	"fmt"
	"strconv"
	"strings"
)

// ParseBool reads true, yes, on and their opposites, in any case.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false: write one of those, or yes or no", text)
}

// ParseCount reads a whole number from 1 up.
func ParseCount(text string) (int, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 31)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%.40q is not a count: write a whole number from 1 up", text)
	}
	return int(n), nil
}

// ParsePort reads a port number, where zero stands for any free one.
func ParsePort(text string) (uint16, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a port: write a number up to 65535, or 0 for any free one", text)
	}
	return uint16(n), nil
}
