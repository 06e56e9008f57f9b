package vldb

import (
	"strconv"
	"strings"
)

// FormatSize writes a number of bytes for people, to two decimals: "1.5 GiB".
func FormatSize(size uint64) string {
	const prefixes = "KMGTPE"
	if size < 1024 {
		return strconv.FormatUint(size, 10) + " B"
	}
	amount, unit := float64(size)/1024, 0
	for amount >= 1024 {
		amount, unit = amount/1024, unit+1
	}
	digits := strings.TrimRight(strconv.FormatFloat(amount, 'f', 2, 64), "0")
	return strings.TrimSuffix(digits, ".") + " " + prefixes[unit:unit+1] + "iB"
}
