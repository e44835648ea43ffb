package mysql

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestVersions(t *testing.T) {
	for version, want := range map[string]*dialect{"10.5.2-MariaDB": mariaDB, "11.4.0-MariaDB-log": mariaDB, "8.0.29": mySQL, "9.1.0-commercial": mySQL} {
		got, err := dialectOf(version)
		require.NoError(t, err)
		require.Same(t, want, got, version)
	}
	for version, want := range map[string]string{"10.4.34-MariaDB": "10.5.2", "10.5.1-MariaDB": "10.5.2", "8.0.28": "8.0.29", "5.7.44-log": "8.0.29", "": "8.0.29"} {
		_, err := dialectOf(version)
		require.ErrorContains(t, err, "upgrade it to "+want)
	}
}
