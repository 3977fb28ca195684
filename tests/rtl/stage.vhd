-- The twin of stage.sv.
library ieee;
use ieee.std_logic_1164.all;

entity stage is
  generic (FAULT : natural := 0; FALLING : boolean := false);
  port (
    ck, clear, go, enable : in  std_logic;
    take                  : in  std_logic := '1';
    mode                  : in  std_logic_vector(2 downto 0);
    data                  : in  std_logic_vector(15 downto 0);
    room, done            : out std_logic;
    y                     : out std_logic_vector(15 downto 0)
  );
end entity;

architecture rtl of stage is
  signal full : std_logic;
  signal held : std_logic_vector(15 downto 0);
begin
  room <= '1' when FAULT = 1 else not full or take;
  done <= '0' when FAULT = 2 else 'X' when FAULT = 4 else full;
  y    <= x"0000" when enable /= '1' or mode /= "101" else data when FAULT = 5 else held;

  process (ck)
  begin
    if (FALLING and falling_edge(ck)) or (not FALLING and rising_edge(ck)) then
      if clear then
        full <= '0';
      elsif room then
        full <= '1' when FAULT = 3 else go;
        held <= data;
      end if;
    end if;
  end process;
end architecture;
