# Completion of sheaf for bash. Sheaf reads the line and quotes its choices: nothing here is evaluated.
_sheaf() {
	local -a answer
	mapfile -t answer < <(command "${1/#\~\//$HOME/}" completion offer bash "${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null)
	COMPREPLY=("${answer[@]:1}")
	case ${answer[0]-} in
	files) compopt -o default ;;
	dirs) compopt -o dirnames ;;
	esac
}
complete -F _sheaf sheaf
